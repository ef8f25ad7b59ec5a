"""The two errors that users can meet."""


class InputError(ValueError):
    """A mistake in the data or the arguments. The message names the cause and the cure."""


class FitError(RuntimeError):
    """The computation gave numbers that cannot be trusted, so no result is returned."""
