"""Events, and readers for files and other libraries' containers."""

from bayes_hawkes.data.events import Events
from bayes_hawkes.data.readers.files import read_events

__all__ = ["Events", "read_events"]
