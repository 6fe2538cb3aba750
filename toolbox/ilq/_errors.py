"""The errors and the warning that ilq raises."""

import warnings


class IlqError(Exception):
    """Base of every error that ilq raises on purpose."""


class InputError(IlqError, ValueError):
    """An argument or a file cannot be used; the message gives the remedy."""


class NotOptimalError(IlqError):
    """No admissible cost gives the observed gain."""


class SolverError(IlqError):
    """A back end is unusable, or the computation gave no answer that passes our checks."""


class IlqWarning(UserWarning):
    """The answer stands, but means less than it may seem to."""


def warn(notes: tuple[str, ...], depth: int = 4) -> None:
    """Raise each caveat as a warning at the user's call, which is ``depth`` frames up."""
    for note in notes:
        warnings.warn(note, IlqWarning, stacklevel=depth)


# Tracebacks and pickles then name them as users do.
for _public in (IlqError, InputError, NotOptimalError, SolverError, IlqWarning):
    _public.__module__ = "ilq"
