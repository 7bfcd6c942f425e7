"""Adaptive quantum metrology with hardware in the loop.

The public names are those in `__init__.pyi`. Each is imported when it is first used, which keeps
the command line quick to start. Modules below this one are internal.
"""

import lazy_loader

from metroloop.compiler.display import Shown as _Shown

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _in_a_notebook(subject: object) -> str | None:
    from metroloop.reporting.notebook import cell

    return cell(subject)


_Shown.draw_with(_in_a_notebook)
