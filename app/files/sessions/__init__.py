"""Reads files of past charging sessions into stays."""
