"""NumPy's own threads, which slow its small products down when every core already has a task."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so callers take turns, and each restores what it found."""
    with _lock, _controller().limit(limits=1, user_api="blas"):
        yield
