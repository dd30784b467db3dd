"""What a caller can ask for. Each takes plain data, whichever way it came in."""
