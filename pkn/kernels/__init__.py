"""Numba kernels for the sweeps over a block. They know nothing of MPI."""
