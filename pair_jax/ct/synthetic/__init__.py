"""Generated objects, and simulated scans of them."""
