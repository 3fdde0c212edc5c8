"""Another release of pkn in this process, so that its steps can take turns with today's."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from pkn.parallel.comm import Comm


def released_lanczos(checkout: Path, cells: tuple[int, ...], width: int, comm: Comm) -> Any:
    """That release's iteration on the paper's Maxwell case. Collective."""
    with _importing_from(checkout):
        lanczos, case, ranks = map(import_module, ("pkn.krylov.lanczos", "pkn.problems.maxwell3d", "pkn.parallel.comm"))
        if not Path(str(lanczos.__file__)).is_relative_to(checkout):
            raise FileNotFoundError(f"{checkout} holds no release of pkn")
        return lanczos.Lanczos(case.build(cells, width, ranks.Comm(comm.mpi)))


@contextmanager
def _importing_from(checkout: Path) -> Iterator[None]:
    def take_out() -> dict[str, Any]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "pkn"}

    ours = take_out()
    sys.path.insert(0, str(checkout))
    try:
        yield
    finally:
        sys.path.remove(str(checkout))
        take_out()
        sys.modules.update(ours)
