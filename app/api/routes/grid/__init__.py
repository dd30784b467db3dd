"""The grid operator's limits."""
