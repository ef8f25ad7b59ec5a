"""The two errors that users can meet."""

from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in the data or the arguments. The message names the cause and the cure."""

    def __init__(self, message: str, subjects: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.subjects = tuple(subjects)  # The columns beside which `inspect` shows it.


class FitError(RuntimeError):
    """The computation gave numbers that cannot be trusted, so no result is returned."""
