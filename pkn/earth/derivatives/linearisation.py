"""A model's response, with the products of its Jacobian."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pkn.earth.derivatives.fixed_grid import FixedGrid, Grid
from pkn.earth.derivatives.parameters import Parameters, model_parameters, parameter_names, parameter_shape
from pkn.earth.derivatives.products import Products
from pkn.earth.derivatives.shift_rule import as_real
from pkn.earth.mesh.design import Mesh
from pkn.earth.model.description import Description
from pkn.earth.model.groups import Group, groups_of, values_shape
from pkn.earth.response.convergence import DEFAULT_TOLERANCE
from pkn.earth.response.response import Response
from pkn.earth.solve.choice import prepare
from pkn.earth.solve.simulation import Options
from pkn.earth.solve.solution import Host, Solution
from pkn.errors import InputError
from pkn.parallel.comm import Comm
from pkn.parallel.failures import aborting_if_uncaught
from pkn.parallel.memory import available_memory, require_memory

# The fields of so many sensors for each one on the smaller side cost as much as the solves for two products.
_WORTH_KEEPING, _WORTH_KEEPING_FOR_TIMES = 3, 4


class LinearisingHost(Host):
    """Keeps the fields of each group that this rank helps to solve."""

    stacklevel = 6
    team: Comm

    def __init__(self, grid: Grid | None) -> None:
        super().__init__()
        self._grids, self.products = dict(enumerate(grid.parts if grid else ())), dict[int, Products]()

    def solved(self, group: int, solution: Solution, response: Response) -> None:
        self.team = solution.iteration.comm
        if group not in self._grids:
            self._grids[group] = self.team.on_root(lambda: FixedGrid(solution.plan))
        self.products[group] = Products(solution, response, self._grids[group].dipoles)

    def gather_grids(self, comm: Comm) -> Grid:
        """Those of all groups, on every rank."""
        grids = self._grids
        if self.team.size < comm.size:
            grids = dict(ChainMap(*comm.allgather(grids if self.team.is_root else {})))
        return Grid(tuple(grids[group] for group in sorted(grids)))


class Linearisation:
    """The result of `linearise`. Call every method on every rank, with the same arguments; each gets the result.

    The parameters are ln(resistivity). For an earth given cell by cell they are shaped like its array. For any other
    they are a list: the resistivities of [earth], and of each layer and box in turn. Air has the derivative 0.

    Attributes:
        response: as from `simulate`.
        shape: of the parameters.
        names: of the parameters in a list; None for cells.
        grid: for the `linearise` of another model.
    """

    def __init__(
        self,
        description: Description,
        comm: Comm,
        options: Options,
        grid: Grid | None = None,
        keep_fields: bool | None = None,
    ) -> None:
        self._comm, self._keep_fields = comm, keep_fields
        groups = groups_of(description)
        if grid and len(grid.parts) != len(groups):
            raise InputError(f"{description.origin}: the grid was made for another survey; leave it out")
        plans = [partial(part.adapt, tol=options.goal or DEFAULT_TOLERANCE) for part in grid.parts] if grid else []
        simulation, host = (
            prepare(description, comm, replace(options, merges_stations=False, plans=plans)),
            LinearisingHost(grid),
        )
        simulation.review(host)
        self.response = simulation.run(host)
        self._own = [(groups[index], products) for index, products in host.products.items()]  # this rank's
        self._team = host.team
        with self._collectively():
            for _, products in self._own:
                products.complete()
        self.grid = grid or host.gather_grids(comm)
        self._describe(description)
        self.use_parameters(self.shape, model_parameters)

    def _describe(self, description: Description) -> None:
        self._values_shape, self._type = values_shape(description), self.response.values.dtype
        self._origin, self._has_value = description.origin, ~np.isnan(self.response.values)
        self.names, self.shape = parameter_names(description), parameter_shape(description)

    def __repr__(self) -> str:
        return f"<Linearisation of {prod(self._values_shape):,} values by {prod(self.shape):,} parameters>"

    @property
    def converged(self) -> bool:
        """Whether the response, the fields and every product so far met the tolerance."""
        return self._converged

    def jvec(self, v: ArrayLike) -> np.ndarray:
        """The change of `response.values` for a change v of the parameters, to first order."""
        with self._collectively():
            change = self._checked(v, self.shape, float, "v", "the parameters").ravel()
            values = np.zeros(self._values_shape, self._type)
            for (group, products), chain in zip(self._prepared(), self._chains, strict=True):
                group.put(np.ascontiguousarray(products.apply(chain.apply(change))).view(self._type), values)
        return np.where(self._has_value, self._over_groups(values), self.response.values)

    def jtvec(self, w: ArrayLike) -> np.ndarray:
        """The real array with vdot(jtvec(w), v) = Re vdot(w, jvec(v)), for w shaped like `response.values`."""
        with self._collectively():
            weights, gradient = self._weights(w, complex, "w"), np.zeros(prod(self.shape))
            weights = weights if self._type.kind == "c" else weights.real
            for (group, products), chain in zip(self._prepared(), self._chains, strict=True):
                own = as_real(group.take(weights, products.response.values.shape))
                gradient += chain.transpose(products.transpose(own))
        return self._comm.sum(gradient).reshape(self.shape)

    def jacobian(self) -> np.ndarray:
        """The whole Jacobian, shaped like `response.values` and then like the parameters."""
        matrix = self._empty_jacobian()
        with self._collectively():
            for place, rows in self._rows():
                matrix[place] = rows[::2] + 1j * rows[1::2] if self._type.kind == "c" else rows
        for part in matrix:
            part[...] = self._over_groups(part)
        matrix[~self._has_value] = np.nan
        return matrix.reshape(*self._values_shape, *self.shape)

    def jtj_diagonal(self, weights: ArrayLike = 1.0, imaginary_weights: ArrayLike | None = None) -> np.ndarray:
        """The diagonal of JᵀWJ: Σ weights · |J|² over the values, shaped like the parameters.

        The weights are shaped like `response.values`, such as 1 / variance. `imaginary_weights`, if given, take their
        place for the imaginary parts.
        """
        total = np.zeros(prod(self.shape))
        with self._collectively():
            of_rows = real = self._weights(weights, float, "weights")
            if self._type.kind == "c":
                other = real if imaginary_weights is None else self._weights(imaginary_weights, float, "weights")
                of_rows = as_real(real + 1j * other)
            for place, rows in self._rows():
                total += of_rows[place] @ rows**2
        return self._over_groups(total).reshape(self.shape)

    # The next three serve `pkn sensitivity`, and are not public.

    def scales(self) -> np.ndarray:
        """What the tolerance is relative to, shaped like the values; infinite where there is no value."""
        scales = np.zeros(self._values_shape)
        for group, products in self._own:
            group.put(products.scales[..., :: 1 + (self._type.kind == "c")], scales)
        return self._over_groups(scales)

    def can_keep_fields(self, ratio: int) -> bool:
        """Whether all fields fit in memory, with at most `ratio` sensors on one side for each on the other."""
        verdicts = [self._can_keep(products, ratio) for _, products in self._own]
        return not self._comm.max(int(not all(verdicts)))

    def use_parameters(self, shape: tuple[int, ...], parameters: Callable[[Mesh], Parameters]) -> None:
        """Take derivatives by other parameters from now on."""
        self.shape = shape
        self._chains = [products.chain(parameters) for _, products in self._own]

    def _empty_jacobian(self) -> np.ndarray:
        shape = (*self._values_shape, prod(self.shape))
        what = f"{self._origin}: a Jacobian of {prod(shape[:-1]):,} values × {shape[-1]:,} parameters"
        require_memory(prod(shape) * self._type.itemsize, self._comm, what + ", which jvec and jtvec do without,")
        return np.zeros(shape, self._type)

    @contextmanager
    def _collectively(self) -> Iterator[None]:
        """For work on this rank's groups: a refusal reaches all ranks, and so does a missed tolerance."""
        with aborting_if_uncaught(self._comm), self._comm.sharing_errors():
            yield
        self._converged = not self._comm.max(int(not all(products.converged for _, products in self._own)))

    def _over_groups(self, array: np.ndarray) -> np.ndarray:
        """The sum of what each team found for its own groups."""
        if self._team.size == self._comm.size:
            return array
        return self._comm.sum(array if self._team.is_root else np.zeros_like(array))

    def _prepared(self) -> list[tuple[Group, Products]]:
        """This rank's groups, with the fields that are to be kept."""
        for group, products in self._own:
            ratio = _WORTH_KEEPING_FOR_TIMES if group.description.survey.signal.is_transient else _WORTH_KEEPING
            if self._keep_fields or (self._keep_fields is None and self._can_keep(products, ratio)):
                products.keep_all_fields()
        return self._own

    def _can_keep(self, products: Products, ratio: int) -> bool:
        few, many = products.counts
        if products.has_all_fields or many > ratio * few:
            return products.has_all_fields
        return products.field_bytes(many) < -self._team.max(-available_memory()) / self._comm.size / 2

    def _rows(self) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
        """The place of each pair of this rank's groups in the values, with its real rows of the Jacobian."""
        for (group, products), chain in zip(self._own, self._chains, strict=True):
            places = np.empty(products.response.values.shape[:2], int)
            places.flat[group.pairs] = group.places
            for pair, rows in products.rows(chain):
                yield np.unravel_index(places[pair], self._values_shape[:-1]), rows

    def _weights(self, given: ArrayLike, kind: type, name: str) -> np.ndarray:
        """Values that are NaN take no part, whatever their weight."""
        if np.ndim(given) == 0:
            given = np.full(self._values_shape, given)
        if np.shape(given) == self._values_shape and np.asarray(given).dtype.kind in "fc":
            given = np.where(self._has_value, given, 0)
        return self._checked(given, self._values_shape, kind, name, "response.values") * self._has_value

    @staticmethod
    def _checked(given: ArrayLike, shape: tuple[int, ...], kind: type, name: str, like: str) -> np.ndarray:
        array = np.asarray(given)
        if array.dtype.kind not in "biuf" + "c" * (kind is complex):
            raise InputError(f"{name} must hold {'real ' * (kind is float)}numbers, not {array.dtype}")
        if array.shape != shape:
            raise InputError(f"{name} must be shaped like {like}, {shape}, but is {array.shape}")
        if not np.isfinite(array).all():
            raise InputError(f"{name} is not finite at {tuple(map(int, np.argwhere(~np.isfinite(array))[0]))}")
        return array.astype(kind)
