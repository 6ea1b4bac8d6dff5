"""The model families. Each folder has ``FAMILIES``, and ``PRESETS`` in its ``fit``."""
