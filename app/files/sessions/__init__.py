"""Charging histories, from a table to stays."""
