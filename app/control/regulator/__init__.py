"""Keeps the limits between decisions, from the last plan and the meters, without a solver."""
