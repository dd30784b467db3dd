"""What clients' connections need on the event loop: key checks, rate limits and setpoints."""
