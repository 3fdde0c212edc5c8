"""`pkn info`: which libraries are in use, or how a result file was made."""

import argparse
import json
import shutil
from importlib import import_module

from pkn.cli import status
from pkn.cli.terminal.progress import say
from pkn.kernels.simd import LANES
from pkn.parallel.comm import Comm
from pkn.parallel.threads import usable_cores
from pkn.results.info import versions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", nargs="?", metavar="RUN.h5", help="show how this result was made instead")


def execute(args: argparse.Namespace, comm: Comm) -> int:
    say(comm, comm.on_root(lambda: _describe_result(args.result)) if args.result else _describe_install(comm))
    return status.DONE


def _describe_result(path: str) -> str:
    from pkn.loading import as_stored

    run = as_stored(path)
    summary = {"steps": run.steps, "stop_reason": run.stop_reason, "converged": run.converged}
    return json.dumps(summary | run.info, indent=2, ensure_ascii=False)


def _describe_install(comm: Comm) -> str:
    import_module("scipy")
    found = versions()
    lines = {"pkn": found["pkn"], "Python": found["python"]}
    lines |= {name: found[name.lower()] for name in ("NumPy", "SciPy", "Numba")}
    lines["kernels"] = f"{LANES} doubles a vector; this process may use {usable_cores()} core(s)"
    if comm.mpi is None:
        lines["MPI"] = "none: mpi4py or petsc4py cannot be imported, so jobs run in one process"
        lines["PETSc"] = "none"
    else:
        import numpy as np
        import petsc4py
        from petsc4py import PETSc

        lines["MPI"] = f"{found['mpi']}, mpi4py {found['mpi4py']}, {comm.size} rank(s)"
        lines["mpiexec"] = shutil.which("mpiexec") or "not on PATH"
        lines["PETSc"] = (
            f"{found['petsc']}, {np.dtype(PETSc.ScalarType)} scalars, {np.dtype(PETSc.IntType)} indices, "
            f"in {petsc4py.get_config()['PETSC_DIR']}"
        )
        try:
            lines["SLEPc"] = import_module("slepc4py").__version__
        except ImportError:
            lines["SLEPc"] = "none"
    return "\n".join(f"{name:8} {text}" for name, text in lines.items())
