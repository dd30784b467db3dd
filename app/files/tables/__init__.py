"""Turns any file into a table, and reads its cells as names, numbers and times."""
