"""Backtests: a site's past sessions and prices, simulated under any policy."""
