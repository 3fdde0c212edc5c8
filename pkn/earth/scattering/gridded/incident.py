"""The exact fields of all sensors in the bodies, compressed: x(s) ≈ U C(s) D. U and D are real, and serve all shifts.

The fields are smooth within a layer, so they are sampled on a coarse lattice in each box and interpolated to the edges
of any grid. The sources of the scattered field are then the few columns B = ΔM U, however many stations there are.
Neighbouring sensors have similar fields, so some of them, the skeleton, span those of all; D holds their weights.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pkn.earth.layers.fields import sensor_fields
from pkn.earth.model.sensors import Sensor
from pkn.earth.scattering.gridded.lattice import Lattice
from pkn.earth.scattering.levels import Task
from pkn.parallel.comm import Comm

_ERROR, _ERROR_OF_FEW = 0.3, 0.03  # of the fields, as a share of the tolerance; for few sensors, less costs little
_PROBES_SHARE, _LEAST_SHARE = 0.03, 0.01  # the importance of probes, and the least of a sensor; 1 is the most
_MIXTURES = 32  # random mixtures of the fields that are added to U at a time
_PICKS = 8  # numbers at each point, from which the skeleton is chosen
_FEWEST_SKELETON = 4  # sensors; so many all belong to it
_FEW_SENSORS = 24  # so many get the smaller error
_MOST_SAMPLED_ONCE = 24  # sensors and probes; of more, only the skeleton is sampled at all shifts


@dataclass(frozen=True)
class Incident:
    volumes: np.ndarray  # of the points; U is orthonormal with these weights
    basis: np.ndarray  # U, as (columns, points, 3)
    weights: np.ndarray  # C, as (shifts, columns, skeleton)
    mixing: np.ndarray  # Dᵀ, as (sensors, skeleton)
    probe_weights: np.ndarray  # the same two for the probes
    probe_mixing: np.ndarray

    @classmethod
    def of(
        cls,
        task: Task,
        lattices: list[Lattice],
        probes: Sequence[Sensor],
        shifts: np.ndarray,
        effect: Callable[[np.ndarray], np.ndarray],
        comm: Comm,
    ) -> "Incident":
        """Collective. Each rank samples some of the points.

        Args:
            probes: more sensors, which only couple bodies to each other.
            effect: from ‖xᵢ‖ ‖xⱼ‖ as (shifts, pairs) to the most that the bodies can add to each pair, as a share.
        """
        points = np.concatenate([each.points for each in lattices])
        sizes = np.sqrt(np.concatenate([each.volumes for each in lattices]))
        # Ranks take whole levels where they can, as the fields are tabulated for each.
        own = np.array_split(np.argsort(points[:, 2], kind="stable"), comm.size)[comm.rank]
        sensors, count = [*task.survey.sensors, *probes], len(task.survey.sensors)

        def sample(chosen: Sequence[Sensor], at: np.ndarray) -> np.ndarray:
            fields = sensor_fields(task.stack, chosen, points[own], at).swapaxes(1, 2)
            fields *= sizes[own, None, None]
            return fields.reshape(len(chosen), -1, len(at))

        # The shifts lie close together, so some of them span the fields of all.
        some = slice(None, None, -1 - (len(shifts) > 8) - (len(shifts) > 40))
        first = some if len(sensors) > _MOST_SAMPLED_ONCE and some.step < -1 else slice(None)
        fields = sample(sensors, shifts[first])
        norms = np.zeros((len(sensors), len(shifts)))
        norms[:, first] = _norms(fields, comm)
        importance = _importance(task, comm.on_root(lambda: effect(norms[task.pairs].prod(axis=1).T)), len(probes))
        tol = (_ERROR if count > _FEW_SENSORS else _ERROR_OF_FEW) * task.tol * _overlap(fields, task.pairs, comm)
        # A sensor's error counts against its field at each shift, but a probe's only against its strongest.
        norms[count:] = norms[count:].max(axis=1, keepdims=True)
        picks = np.random.default_rng(0).random((len(points), 6 * fields.shape[2])).argsort()[own, :_PICKS]
        (paired, of_paired), (unpaired, of_probes) = (
            _skeleton(fields[part], picks, norms[part, first], tol / importance[part], comm)
            for part in (slice(count), slice(count, None))
        )
        skeleton = np.append(paired, count + unpaired)
        fields = fields[skeleton] if fields.shape[2] == len(shifts) else sample([sensors[n] for n in skeleton], shifts)
        columns = _compress(fields[..., some], importance[skeleton], tol, comm)
        weights = comm.sum(np.tensordot(columns, fields.view(float), (1, 1))).view(complex).transpose(2, 0, 1).copy()
        basis = np.zeros((len(columns), len(points), 3))
        basis[:, own] = columns.reshape(len(columns), -1, 3) / sizes[own, None]
        weights, at_probes = np.split(weights, [len(paired)], axis=2)
        return cls(sizes**2, comm.sum(basis), weights, of_paired.T.copy(), at_probes, of_probes.T.copy())


def _norms(fields: np.ndarray, comm: Comm) -> np.ndarray:
    """(sensors, shifts) from the (sensors, this rank's values, shifts) fields."""
    squares = np.einsum("svn,svn->sn", fields.view(float), fields.view(float))
    return np.sqrt(comm.sum(squares[:, ::2] + squares[:, 1::2]) + 1e-300)


def _importance(task: Task, effects: np.ndarray, probes: int) -> np.ndarray:
    """Of each sensor, from the greatest effect on any of its pairs, and then of each probe."""
    importance = np.repeat([0, _PROBES_SHARE], [len(task.survey.sensors), probes])
    np.maximum.at(importance, task.pairs, np.clip(effects, _LEAST_SHARE, 1)[:, None])
    return importance


def _skeleton(
    fields: np.ndarray, picks: np.ndarray, norms: np.ndarray, tols: np.ndarray, comm: Comm
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the (sensors, this rank's values, shifts) fields, and their real weights in all, by pivoted Cholesky.

    It looks only at the `picks` among each point's components, shifts, and real and imaginary parts.
    """
    if len(fields) <= _FEWEST_SKELETON:
        return np.arange(len(fields)), np.eye(len(fields))
    from scipy.linalg import lapack, solve_triangular  # slow to import

    ratios = norms / (by_shift := norms.max(axis=0))
    # The ramp settles ties, which rounding would otherwise decide.
    allowed = tols * np.maximum(ratios.min(axis=1), 1e-3 * ratios.max(axis=1)) * np.linspace(1, 1.01, len(fields))
    places = (picks + 6 * len(by_shift) * np.arange(len(picks))[:, None]).ravel()
    rows = fields.view(float).reshape(len(fields), -1).take(places, axis=1) / by_shift[places // 2 % len(by_shift)]
    gram = comm.sum(rows @ rows.T) * (6 / picks.shape[1]) / np.outer(allowed, allowed)

    def choose() -> tuple[np.ndarray, np.ndarray]:
        factor, pivots, rank, _ = lapack.dpstrf(gram, tol=np.clip(1, 1e-15 * gram.max(), gram.max() / 2))
        order, mixing = pivots - 1, np.empty((rank, len(gram)))
        mixing[:, order] = solve_triangular(factor[:rank, :rank], np.triu(factor[:rank]))
        return order[:rank], mixing * allowed / allowed[order[:rank], None]

    return comm.on_root(choose)


def _overlap(fields: np.ndarray, pairs: np.ndarray, comm: Comm) -> float:
    """How far the fields of a pair overlap, at worst. Errors spread evenly, so they must be this much smaller."""
    chosen = pairs[:: len(pairs) // 50 + 1]
    ours, theirs = (
        np.linalg.norm(fields[side, :, fields.shape[2] // 2].reshape(len(side), -1, 3), axis=2) for side in chosen.T
    )
    both, first, second = comm.sum([(a * b).sum(axis=1) for a, b in ((ours, theirs), (ours, ours), (theirs, theirs))])
    return float(np.clip(np.min(both / np.sqrt(first * second + 1e-300), where=both > 0, initial=1), 1e-4, 1))


def _compress(fields: np.ndarray, importance: np.ndarray, tol: float, comm: Comm) -> np.ndarray:
    """Orthonormal real rows that span the (sensors, this rank's values, shifts) fields, by a randomised range finder.

    The changes from one shift to the next count as much as the fields, since a late transient is made of them alone.
    """
    rows = np.empty((len(fields), fields.shape[2], 2, fields.shape[1]))
    rows[:, :, 0], rows[:, :, 1] = fields.real.swapaxes(1, 2), fields.imag.swapaxes(1, 2)
    squares = [[np.einsum("spv,spv->s", part, part) for part in (own, np.diff(own, axis=0, prepend=0))] for own in rows]
    whole, changes = np.sqrt(comm.sum(squares)).swapaxes(0, 1) + 1e-150
    scales = (
        np.stack([whole, np.maximum(changes, 1e-6 * whole)])
        * np.sqrt(2 * whole.shape[1] * importance @ importance)
        / importance[:, None]
    )
    basis, rows = np.empty((0, fields.shape[1])), rows.reshape(2 * whole.size, -1)
    random = np.random.default_rng(0)
    while True:
        of_whole, of_changes = random.standard_normal((2, *whole.shape, 2, _MIXTURES)) / scales[..., None, None]
        probes = (of_whole - np.diff(of_changes, axis=1, append=0)).reshape(len(rows), _MIXTURES).T @ rows
        for is_first in (True, False):  # the second pass restores the orthogonality that rounding has cost
            probes -= comm.sum(probes @ basis.T) @ basis
            values, vectors = comm.on_root(partial(np.linalg.eigh, comm.sum(probes @ probes.T)))
            kept = values > (max(tol**2, 1e-14 * values[-1]) if is_first else 0.1)
            if is_first:
                is_done = values[len(values) // 4] <= tol**2
            probes = (vectors[:, kept] / np.sqrt(values[kept])).T @ probes
        basis = np.vstack([basis, probes])
        if is_done or not len(probes):
            return basis
