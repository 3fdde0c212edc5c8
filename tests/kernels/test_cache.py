"""Kernels are compiled once, and a job says so."""

from launch import needs_petsc, pkn, python


@needs_petsc
def test_only_the_first_job_compiles(tmp_path):
    job = ("diffusion2d", "--cells", 30, 30, "--sources", 1, "--steps", 3, "--no-plot")
    cache = tmp_path / "cache"

    def says_and_files():
        output = pkn(*job, ranks=2, cwd=tmp_path, env={"NUMBA_CACHE_DIR": str(cache)}).stdout
        return output.count("Compiling kernels"), {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}

    (first, written), (second, afterwards) = says_and_files(), says_and_files()
    assert (first, second) == (1, 0)
    assert written
    assert afterwards == written


def test_the_library_says_so_once_and_keeps_standard_output_clean(tmp_path):
    program = "import numpy as np, scipy.sparse as sp, pkn; pkn.block_lanczos(sp.eye_array(9).tocsr(), np.ones(9), 1)"
    first, second = (python("-c", program, env={"NUMBA_CACHE_DIR": str(tmp_path)}) for _ in range(2))
    assert (first.stderr.count("Compiling kernels"), second.stderr.count("Compiling kernels")) == (1, 0)
    assert first.stdout == ""
