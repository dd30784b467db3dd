"""Reads and commands batteries. Here, as everywhere, positive power charges."""
