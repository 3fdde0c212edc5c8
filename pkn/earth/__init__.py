"""Earth models and surveys in SI units. The names in `__all__` are public; the modules are internal."""

from pkn.earth.api import load, simulate
from pkn.earth.derivatives.api import linearise
from pkn.earth.derivatives.linearisation import Linearisation
from pkn.earth.response.fields import Fields
from pkn.earth.response.response import Response

__all__ = ["Fields", "Linearisation", "Response", "linearise", "load", "simulate"]
