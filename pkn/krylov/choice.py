"""What `--method` and `method=` mean, for matrices and earth models alike."""

from dataclasses import dataclass
from typing import Any

from pkn.errors import InputError
from pkn.files.atomic import PathName
from pkn.files.checkpoint_head import read_head
from pkn.quadrature.recurrence import Recurrence

METHODS = ("auto", "polynomial", "rational")


@dataclass(frozen=True)
class Choice:
    method: str  # "polynomial" or "rational"
    reason: str  # completes "Method: rational, as …"

    def __str__(self) -> str:
        return f"Method: {self.method}, as {self.reason}"


def check_method(method: Any) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
    return method


def settled_choice(method: str, steps: int | None, checkpoint: PathName | None = None) -> Choice | None:
    """The method, unless predicted costs are to decide it. It reads the checkpoint, so call it on rank 0 alone."""
    if check_method(method) != "auto":
        return Choice(method, "asked for")
    if checkpoint is not None and (head := read_head(checkpoint)):
        return Choice("polynomial" if head.kind == Recurrence.kind else "rational", "the checkpoint was made with it")
    return None if steps is None else Choice("polynomial", "a number of steps is given")
