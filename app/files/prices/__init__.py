"""Reads price files into intervals in UTC. `read.py` is the entry point."""
