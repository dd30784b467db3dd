"""Past energy, costs and savings."""
