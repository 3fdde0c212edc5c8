"""Numba kernels: the sweeps of a Lanczos step, and the inner loops of the shifted solvers. None calls MPI."""
