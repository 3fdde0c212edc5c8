"""A program for any release: the response and a gradient of model.toml, into gradient.npz.

Its arguments are stations. It also finds the gradient of their misfit alone, and tells how long that took.
"""

import sys
from time import perf_counter

import numpy as np
from mpi4py import MPI

from pkn.earth import linearise

if __name__ == "__main__":
    linearisation = linearise("model.toml", comm=MPI.COMM_WORLD)
    secondary = linearisation.response.report("secondary")
    weights = 1 / secondary.conj()  # so that every value counts alike
    gradient, started = linearisation.jtvec(weights), perf_counter()
    if chosen := list(map(int, sys.argv[1:])):
        weights[~np.isin(np.arange(len(weights)), chosen)] = 0
        gradient, secondary = linearisation.jtvec(weights), secondary[chosen]
    if MPI.COMM_WORLD.rank == 0:
        np.savez("gradient.npz", secondary=secondary, gradient=gradient, extra=perf_counter() - started)
