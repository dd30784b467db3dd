"""The energy that cars take: estimated from the setpoints, and corrected by meter readings."""
