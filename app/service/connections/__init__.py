"""What a client's connection needs, on the event loop: a key checked, setpoints fetched."""
