"""Asks publishers for prices, and meters for readings. Stores nothing."""
