"""The one exception that means "your input is wrong"."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command line exits with status 2.

    Example:
        >>> import marketron_bayes as mb
        >>> try:
        ...     mb.Params(sigma0=-0.1, alpha=0.0, beta=0.0, mu=8.0, c=0.0, k=2.0)
        ... except mb.InputError as error:
        ...     print(error)
        sigma0 = -0.1 is not admissible: it must be positive.
    """
