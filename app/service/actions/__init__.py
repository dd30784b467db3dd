"""The use cases that change something. Each takes plain data, whichever adapter calls it."""
