"""Transfer functions F(s) = Bᵀ(A + sI)⁻¹B for all shifts from one block Lanczos run.

The public interface is the names in `__all__` and those of `pkn.earth`; the other subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pkn.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from pkn.loading import load
    from pkn.matrix.api import block_lanczos, vectors
    from pkn.matrix.parametric.build import parametric_model
    from pkn.matrix.parametric.model import ParametricModel
    from pkn.matrix.whole_vectors import Vectors
    from pkn.quadrature.string import Damper
    from pkn.results.run import Run
    from pkn.results.state_space import StateSpace

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "Damper",
    "InputError",
    "ParametricModel",
    "Run",
    "StateSpace",
    "Vectors",
    "block_lanczos",
    "load",
    "parametric_model",
    "vectors",
]

# Loaded on first use, so that the command line can set the BLAS threads before NumPy starts.
_HOMES = {
    "block_lanczos": "pkn.matrix.api",
    "load": "pkn.loading",
    "Run": "pkn.results.run",
    "Damper": "pkn.quadrature.string",
    "StateSpace": "pkn.results.state_space",
    "parametric_model": "pkn.matrix.parametric.build",
    "ParametricModel": "pkn.matrix.parametric.model",
    "vectors": "pkn.matrix.api",
    "Vectors": "pkn.matrix.whole_vectors",
}


def __getattr__(name: str) -> Any:
    if name == "earth":
        return import_module("pkn.earth")
    if name not in _HOMES:
        raise AttributeError(f"module 'pkn' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__", "earth"])
