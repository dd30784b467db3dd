"""Prices, their feeds, and tariffs."""
