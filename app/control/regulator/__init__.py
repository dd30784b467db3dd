"""Holds the limits between decisions, by the last plan and the meters. It needs no solver."""
