"""The package's warnings, so that each kind can be filtered or turned into an error."""


class ConvergenceWarning(UserWarning):
    """A solver did not meet its optimality conditions, or chains did not mix.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ConvergenceWarning)
    """


class AccuracyWarning(UserWarning):
    """The numbers may mislead: the model suits the data badly, or an approximation is rough.

    Example:
        >>> issubclass(AccuracyWarning, UserWarning)
        True
    """
