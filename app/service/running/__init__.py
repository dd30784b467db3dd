"""What a process does by itself: start, tick, follow up and back up."""
