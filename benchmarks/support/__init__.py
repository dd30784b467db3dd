"""What the benchmarks share, and the servers that are their baselines."""
