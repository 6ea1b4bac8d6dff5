"""Training the general model again, from generated objects."""
