"""Earth models and surveys in SI units. The names in `__all__` are public; the modules are internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pkn.earth.api import load, simulate
from pkn.earth.response.fields import Fields
from pkn.earth.response.response import Response

if TYPE_CHECKING:
    from pkn.earth.derivatives.api import linearise
    from pkn.earth.derivatives.linearisation import Linearisation

__all__ = ["Fields", "Linearisation", "Response", "linearise", "load", "simulate"]

# Loaded on first use, so that a survey starts sooner.
_HOMES = {"linearise": "pkn.earth.derivatives.api", "Linearisation": "pkn.earth.derivatives.linearisation"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pkn.earth' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
