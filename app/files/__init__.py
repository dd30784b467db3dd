"""Readers for price, session and site files, and the CSV writer."""
