"""Reads and writes, by subject. The caller holds the transaction."""
