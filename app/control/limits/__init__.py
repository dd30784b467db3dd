"""The site's fuses as linear constraints, and ways to divide the headroom under them."""
