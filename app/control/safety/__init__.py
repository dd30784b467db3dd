"""Whatever a policy proposes, limits hold first, then promises, then wishes."""
