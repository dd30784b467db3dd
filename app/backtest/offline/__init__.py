"""The `offline` baseline: the lowest bill that is possible with hindsight."""
