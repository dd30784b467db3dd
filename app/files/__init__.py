"""Readers of prices, sessions, building load, lists and settings, and the CSV writer."""
