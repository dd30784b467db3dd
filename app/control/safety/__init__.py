"""Whatever a policy proposes, limits hold first, then promises, then the tiers of requests."""
