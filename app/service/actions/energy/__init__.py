"""Meters, solar panels and batteries."""
