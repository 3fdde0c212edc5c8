"""What pkn raises and warns of."""


class InputError(ValueError):
    """Something the user can mend: a bad argument, file or matrix. Collective calls raise it on every rank."""


class ConvergenceWarning(RuntimeWarning):
    """A run ended before its error bound met the tolerance."""
