"""Commands that play past or generated sessions."""
