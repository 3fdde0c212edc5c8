"""Exit statuses."""

DONE = 0
FAILED = 1  # a fault of pkn or of the machine
BAD_INPUT = 2
NOT_CONVERGED = 3  # the result is saved, but its bound is above the tolerance
INTERRUPTED = 75  # EX_TEMPFAIL: a checkpoint is written, and the same command resumes
CANCELLED = 130  # Ctrl-C
