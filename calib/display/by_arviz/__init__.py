"""ArviZ's plots, drawn into calib's own axes. ArviZ 0.x and 1 have a module each, with the same
functions. They take plain arrays, so no user's name is ever read as a pattern or a formula."""

from importlib import import_module
from typing import Any

from calib.support.compat import CLASSIC_ARVIZ


def painter() -> Any:
    """The module for the installed ArviZ, which takes a second to import."""
    return import_module(f"{__name__}.{'classic' if CLASSIC_ARVIZ else 'current'}")
