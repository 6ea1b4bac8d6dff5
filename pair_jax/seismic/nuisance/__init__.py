"""What ``P`` carries besides a mask, for data that are ``(sources, receivers, time)``."""
