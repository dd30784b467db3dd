"""Charging sessions, bookings and setpoints."""
