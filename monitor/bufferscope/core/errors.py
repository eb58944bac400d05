"""The one error that users are expected to meet."""


class InputError(ValueError):
    """Bad data or a bad option. The message names the cause and the cure."""
