"""Airborne surveys that no peer can do, each beside another job of pkn's."""

from dataclasses import replace

import numpy as np

from pkn.earth import Response
from pkn.parallel.memory import format_bytes
from studies.peers.release import example
from studies.peers.timing import Machine, Row, Time

_LINES, _LINE_SPACING = 20, 50.0
_BOXES = (
    ([-40, 40], [-150, 150], [-70, -30], 3),
    ([-250, -170], [-420, -260], [-60, -20], 10),
    ([150, 210], [-400, -150], [-110, -50], 1),
    ([-230, -110], [250, 370], [-80, -40], 5),
    ([120, 240], [220, 400], [-50, -25], 20),
)


def over_a_plate(machine: Machine) -> Row:
    response, ours = machine.survey(example("dipping_plate"), machine.cores)
    paper = ["maxwell3d", "--cells", *machine.cells]
    machine.job([*paper, "--steps", 5], machine.cores, tries=1)  # compiles
    theirs = machine.job(paper, machine.cores, tries=1)[1]
    return Row("examples/dipping_plate.toml", _with_memory(response, ours), "the paper's default job", theirs, "")


def many_lines(machine: Machine) -> Row:
    line = example("helicopter_line")
    theirs, model = machine.survey(line, machine.cores)[1], area(line, _LINES)
    response, ours = machine.survey(model, machine.cores, tries=1)
    name = f"{len(response.values):,} stations on {_LINES} lines over {len(_BOXES)} boxes"
    return Row(name, _with_memory(response, ours), "examples/helicopter_line.toml", theirs, "")


def area(line: dict, count: int) -> dict:
    """Copies of a line side by side, over more boxes."""
    ends, offsets = line["stations"]["position"], _LINE_SPACING * (np.arange(count) - (count - 1) / 2)
    positions = np.linspace(ends["from"], ends["to"], ends["count"]) + offsets[:, None, None] * [0, 1, 0]
    boxes = [dict(zip(("x", "y", "z", "resistivity"), box, strict=True)) for box in _BOXES]
    return line | {"stations": {"position": positions.reshape(-1, 3)}, "box": boxes}


def _with_memory(response: Response, time: Time) -> Time:
    return replace(time, remark=f"{format_bytes(sum(response.run.info['memory']))} on all ranks")
