"""Simulated cars, chargers, meters and batteries, for the demo, the tests and the backtests."""
