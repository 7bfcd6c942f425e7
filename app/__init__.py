"""Adaptive quantum metrology with hardware in the loop.

The public names are those in `__init__.pyi`. Each is imported when it is first used, which keeps
the command line quick to start. Modules below this one are internal.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
