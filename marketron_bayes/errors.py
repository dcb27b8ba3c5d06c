"""The one exception that means "your input is wrong"."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line exits with status 2."""
