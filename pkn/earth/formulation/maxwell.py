"""A plan as the problem that its method solves, and the readout that turns F(s) into SI units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pkn.earth.formulation.capped_air import measures_voltage_in_air
from pkn.earth.formulation.currents import Currents, edge_currents
from pkn.earth.formulation.exact_air import eliminate_air
from pkn.earth.formulation.grid import StaggeredGrid, current_matrix, edge_conductivity
from pkn.earth.formulation.readout import Calibration, Readout
from pkn.earth.formulation.static import free_space_coupling, grid_couplings
from pkn.earth.model.cells import AIR_CONDUCTIVITY, MU0, Earth
from pkn.earth.model.sensors import Sensor
from pkn.earth.response import stored
from pkn.earth.response.apparent import heights_over_ground
from pkn.earth.solve.plan import Plan, pole_band
from pkn.krylov.driver import Method, Solvable
from pkn.krylov.lanczos import Lanczos
from pkn.krylov.multipole import Multipole
from pkn.linalg.layered.background import choose_strategy, split_mass
from pkn.linalg.layered.modes import ModeSpace
from pkn.linalg.layered.window import EdgeSensors, highest_node
from pkn.linalg.layered.yee_pencil import YeePencil
from pkn.linalg.operator import Problem
from pkn.linalg.stencil.yee import YeeOperator
from pkn.parallel.comm import Comm

# From this rank's rows of a solution to the global numbers of some edges, and the integrals of E / (-sμ) along them.
EdgeIntegrals = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Discretisation:
    problem: Solvable
    method: Method
    readout: Readout
    grid: StaggeredGrid
    edge_integrals: EdgeIntegrals  # only for a plan that needs the whole fields


def discretise(plan: Plan, comm: Comm, listed: list[list[Currents]] | None = None) -> Discretisation:
    """Build the operator, B, C and the readout. `listed` are the sensors' currents, if known. Call it on every rank."""
    grid, sensors = StaggeredGrid(plan.nodes, plan.centres), plan.survey.sensors
    # Which nodes a sensor is interpolated from is a choice that rounding can tip, so only one rank makes it.
    listed = listed or comm.share_out(lambda one: edge_currents(one, plan.earth, plan.nodes, plan.centres), sensors)
    currents = dict(zip(map(id, sensors), listed, strict=True))
    inside, outside = (
        current_matrix(grid, [currents[id(sensor)] for sensor in side]) if side else None
        for side in (plan.block_sensors, plan.outside_sensors)
    )
    ground = plan.earth.conductivity[:, ~plan.description.earth.is_air()]
    ground = ground if ground.size else plan.earth.conductivity
    calibration = partial(
        Calibration,
        *_static_couplings(plan, currents, comm),
        conductivity=np.array(np.sqrt(ground.min() * ground.max())),
        heights=heights_over_ground(plan.description.earth, sensors),
    )
    build = for_projection if plan.is_rational else _for_lanczos
    problem, method, integrals, corrections = build(plan, grid, inside, outside, comm)
    return Discretisation(
        problem, method, Readout(plan.description.given.survey, plan.block, calibration(**corrections)), grid, integrals
    )


_Built = tuple[Solvable, Method, EdgeIntegrals, dict[str, np.ndarray]]  # the last holds fields of the Calibration


def _for_lanczos(plan: Plan, grid: StaggeredGrid, inside: Any, outside: Any, comm: Comm) -> _Built:
    corrections = {}
    if plan.surface is None:
        operator = YeeOperator(grid, edge_conductivity(plan), comm)
    else:
        operator, inside, outside, corrections["through_air"] = eliminate_air(plan, grid, inside, outside, comm)
    receivers = None if outside is None else operator.columns(outside)
    squares = np.empty(0) if receivers is None else np.bincount(receivers.col, receivers.data**2, receivers.shape[1])
    corrections["outside_norms"] = np.sqrt(comm.sum(squares.astype(float)))
    problem = Problem(operator, operator.columns(inside), receivers, _facts(plan))
    return problem, Lanczos, lambda solution: (operator.rows.numbers(), operator.scale() * solution), corrections


def for_projection(plan: Plan, grid: StaggeredGrid, inside: Any, outside: Any, comm: Comm) -> _Built:
    conductivity, air = edge_conductivity(plan), MU0 * AIR_CONDUCTIVITY * (1 + 1e-9)
    background = split_mass(grid, conductivity, air, comm)
    strategy = comm.on_root(lambda: choose_strategy(background, grid.cells))
    planes, with_ground = grid.cells[2], np.flatnonzero((background.greatest > air).any(axis=0))
    if len(with_ground) and not plan.needs_fields and not measures_voltage_in_air(plan.earth, plan.survey):
        # The air above the ground, the anomaly and the sensors is eliminated.
        tops = [highest_node(grid, side) + 1 for side in (inside, outside) if side is not None]
        planes = min(planes, max(*tops, int(with_ground[-1]) + 2, strategy.box[2].stop if strategy.box else 0))
    space = ModeSpace(grid, planes, comm)
    sources = EdgeSensors(space, inside, [sensor.is_inductive for sensor in plan.block_sensors])
    receivers = None if outside is None else EdgeSensors(space, outside, [s.is_inductive for s in plan.outside_sensors])
    pencil = YeePencil(space, conductivity, background, strategy, sources, receivers)
    pencil.description = _facts(plan)
    # Summed along the contour of a transient, the bounds at its shifts would say nothing.
    is_bounded = plan.needs_bound and not plan.survey.signal.is_transient
    method = partial(Multipole, band=pole_band(plan.survey, plan.tol), is_bounded=is_bounded)
    return pencil, method, pencil.edge_integrals, {"outside_norms": _outside_norms(grid, background.least, outside)}


def _outside_norms(grid: StaggeredGrid, least: np.ndarray, outside: Any) -> np.ndarray:
    """Upper bounds on the columns of C in the norm of M⁻¹, from the least μσ of each plane."""
    if outside is None:
        return np.empty(0)
    components, indices = grid.places(outside.row.astype(np.int64))
    masses = least[(components == 2).astype(int), indices[2]]
    for axis, spans in enumerate(grid.components):
        masses[components == axis] *= grid.weights(spans, [index[components == axis] for index in indices])
    return np.sqrt(np.bincount(outside.col, outside.data**2 / masses, outside.shape[1]))


def _facts(plan: Plan) -> dict[str, Any]:
    return {
        "kind": "earth",
        "version": stored.VERSION,
        "title": plan.description.title,
        "cells": list(plan.cells),
        "block": plan.block,
        "band": [float(rate) for rate in plan.survey.signal.band()],
        "air_resistivity": plan.cap if np.isfinite(plan.cap) else None,
        "choice": plan.choice.reason,
    }


def _static_couplings(
    plan: Plan, currents: dict[int, list[Currents]], comm: Comm
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three fields of a Calibration. Sensors that touch keep the grid's own static coupling."""
    survey = plan.survey
    free_space, error, delays = np.zeros((3, *survey.offsets.shape))
    rows, columns = ([n for n, sensor in enumerate(side) if sensor.is_inductive] for side in survey.sides)
    if not rows or not columns:
        return free_space, error, delays
    sources, receivers = [survey.sources[n] for n in rows], [survey.receivers[n] for n in columns]
    of_sources, of_receivers = ([currents[id(sensor)] for sensor in side] for side in (sources, receivers))
    on_grid = grid_couplings(plan.nodes, plan.centres, of_sources, of_receivers, comm)
    for (i, j), static in np.ndenumerate(on_grid):
        pair, gap = (rows[i], columns[j]), survey.offsets[rows[i], columns[j]]
        free_space[pair] = free_space_coupling(sources[i], receivers[j], gap) if gap else static
        error[pair] = free_space[pair] - static
        delays[pair] = MU0 * _path_conductivity(plan.earth, sources[i], receivers[j]) * gap**2
    return free_space, error, delays


def _path_conductivity(earth: Earth, source: Sensor, receiver: Sensor) -> float:
    """That of a uniform earth which damps as the straight path does. A path along an interface takes its best side."""
    sides = earth.cells_along(source.centre, receiver.centre)
    roots = [np.sqrt(earth.conductivity[:, i, j, k].mean(axis=0)).mean() for i, j, k in sides]
    return float(min(roots) ** 2)
