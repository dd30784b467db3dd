"""Simulated stations that speak OCPP to a running service.

They serve the `demo`, `chargers` and `replay --ocpp` commands, and end-to-end tests. Their cars
come from `by_slot`; in real time they get the lags and the grid meter of `by_second`.
"""
