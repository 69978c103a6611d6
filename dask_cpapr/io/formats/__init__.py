"""A module for each format, and a row for it in `io.known_formats`.

The modules load on first use, so that a small .tns loads neither Arrow nor pandas.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
