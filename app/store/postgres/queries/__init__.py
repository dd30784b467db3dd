"""Reads and writes, by what they are about. The caller holds the transaction."""
