"""What is unknown about a scan, fitted together with a coarse image of its object."""
