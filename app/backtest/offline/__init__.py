"""The lowest bill that hindsight allows."""
