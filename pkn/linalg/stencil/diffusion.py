"""The five-point Laplacian in 2D, with a conductivity on each node."""

from typing import Any

import numpy as np

from pkn.kernels.laplace import laplace_kernel
from pkn.linalg.stencil.grid import Difference, TensorGrid, box_shape
from pkn.linalg.stencil.operator import StencilOperator
from pkn.linalg.stencil.tiled import StencilKernel


class NodeGrid(TensorGrid):
    """The unknowns are the interior nodes, with indices from 1."""

    components = ((False, False),)
    differences = (
        Difference(((0, (0, 0), -1), (0, (1, 0), 1)), (True, False)),
        Difference(((0, (0, 0), -1), (0, (0, 1), 1)), (False, True)),
    )


class DiffusionOperator(StencilOperator):
    """-σ^(-1/2) Δ σ^(-1/2), symmetrised with the dual cell areas."""

    def _sweep(
        self, width: int, scales: np.ndarray, scale_rows: np.ndarray, metrics: tuple[np.ndarray, ...]
    ) -> StencilKernel:
        kernel = laplace_kernel(width)

        def run(
            w: np.ndarray, v: np.ndarray, smalls: np.ndarray, sums: np.ndarray, _: bool, start: int, stop: int, __: Any
        ) -> None:
            kernel(w, v, smalls[0], scales, scale_rows, *metrics, np.empty(w.shape[1:]), sums, start, stop)

        return StencilKernel(run, box_shape(self.box)[0])
