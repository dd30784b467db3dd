"""Drivers and their bills."""
