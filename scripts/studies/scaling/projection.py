"""A model of a polynomial step on many ranks, from measured costs and counts and an assumed network."""

from math import ceil, prod

from pkn.parallel.boxes import Boxes
from studies.scaling.network import CELLS, RANKS, Network
from studies.scaling.study import Point

_MOST_MESSAGES = 12  # curl curl reaches over the six faces of a box and six of its edges


def _largest_box(cells: tuple[int, ...], ranks: int) -> tuple[int, int]:
    """Its cells, and those on its faces towards other ranks."""
    parts = Boxes(cells, ranks).parts
    box = [ceil(n / count) for n, count in zip(cells, parts, strict=True)]
    return prod(box), sum(min(count - 1, 2) * prod(box) // side for side, count in zip(box, parts, strict=True))


def predict(cells: tuple[int, ...], ranks: int, timed: Point, counted: Point, network: Network) -> dict[str, float]:
    timed_volume, _ = _largest_box(tuple(timed.info["problem"]["cells"]), timed.ranks)
    _, counted_surface = _largest_box(tuple(counted.info["problem"]["cells"]), counted.ranks)
    volume, surface = _largest_box(cells, ranks)
    stencil, update = (timed.step_seconds(name) * volume / timed_volume for name in ("stencil", "update"))
    sent = counted.info["traffic"]["halo_bytes"] * surface / counted_surface
    packing = timed.step_seconds("halo") * sent / timed.info["traffic"]["halo_bytes"]
    halo = packing + network.transfer(min(_MOST_MESSAGES, ranks - 1), sent)
    reductions = timed.step_seconds("reductions") + network.collectives(2 * timed.info["traffic"]["reductions"], ranks)
    step = stencil + update + halo + reductions + timed.step_seconds("small_matrices")
    return {"step": step, "sweeps": stencil + update, "halo": halo, "reductions": reductions, "bytes": sent}


def project(timed: Point, counted: Point, network: Network) -> tuple[list[str], list[list[str]]]:
    """From runs on several ranks."""
    rows = []
    for ranks in RANKS:
        step = predict(CELLS, ranks, timed, counted, network)
        times = (f"{1e3 * step[name]:.2f}" for name in ("step", "sweeps", "halo", "reductions"))
        rows.append([str(ranks), *times, f"{step['bytes']:.0f}", f"{step['sweeps'] / step['step']:.2f}"])
    return ["ranks", "step_ms", "sweeps_ms", "halo_ms", "reductions_ms", "halo_bytes", "efficiency"], rows
