"""Energy: assumed from the setpoints, and corrected by meters."""
