"""The errors that a user can mend."""


class InputError(ValueError):
    """Bad input or settings. The message names the cause, and is shown without a traceback."""


class NotFoundError(InputError):
    """The input names something that does not exist."""


class ConflictError(InputError):
    """The input is well formed, but does not fit what is already there."""
