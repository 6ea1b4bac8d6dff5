"""Run folders: whatever the command line does, from Python."""

import lazy_loader

# The names in __init__.pyi are imported on first use, so that no command waits for all of them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
