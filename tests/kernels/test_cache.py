"""Kernels are compiled once, and a job says so."""

from launch import needs_petsc, pkn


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
