"""Events, and readers for files and other libraries' containers."""

from bayes_hawkes.data.events import Events

__all__ = ["Events"]
