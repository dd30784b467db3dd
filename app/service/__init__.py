"""Use cases. The write path is at the top, and each room builds on it."""
