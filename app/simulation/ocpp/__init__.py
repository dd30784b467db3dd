"""Simulated stations, which speak OCPP to a running service."""
