"""A finished block Lanczos run, and the questions that it answers."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from pkn.recurrence import Recurrence


@dataclass(frozen=True, eq=False)
class Run:
    """The result of `pkn.block_lanczos` or `pkn.load`. No method communicates or needs the operator.

    Attributes:
        stop_reason: "steps", "tolerance", "invariant", "rounding" (the tolerance lies below what rounding allows),
            "signal" or "time-limit".
        converged: whether the tolerance was met; None if none was asked for.
        info: how the run was made: inputs, versions, ranks and timings.
    """

    recurrence: Recurrence = field(repr=False)
    stop_reason: str
    converged: bool | None = None
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    attachments: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # arrays saved with the run

    @property
    def steps(self) -> int:
        """The number of block steps taken."""
        return self.recurrence.steps

    def save(self, path: str | PathLike[str]) -> None:
        """Write a result file, atomically. Call it on one rank."""
        from pkn.files.result import save

        save(self, path)
