"""Simulated cars, chargers and buildings."""
