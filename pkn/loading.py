"""Opening the file of any run. The earth code is loaded only if the file needs it."""

from functools import cached_property

from pkn.files.atomic import PathName
from pkn.files.checkpoint_head import is_journal
from pkn.quadrature.reduced_model import ReducedModel
from pkn.quadrature.spectrum import Spectrum
from pkn.results.run import Run, read_run


def load(path: PathName) -> Run:
    """Open a result file, or the steps that a checkpoint holds. It needs neither MPI nor the operator.

    If a survey needed no steps of its total field, the first question about them or F(s) takes them.
    """
    run = as_stored(path)
    return _RunOnDemand(**vars(run)) if isinstance(run.reduced, Spectrum) else run


def as_stored(path: PathName) -> Run:
    """Only what the file holds."""
    if is_journal(path):
        from pkn.earth.api import run_in_journal

        return run_in_journal(path) or read_run(path)
    return read_run(path)


class _RunOnDemand(Run):
    @cached_property
    def krylov_model(self) -> ReducedModel:
        from pkn.earth.api import response_of

        return response_of(self, "the result").run.reduced
