"""The site's fuses as linear rows, and ways to share the room under them."""
