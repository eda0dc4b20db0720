"""A folder of finished tasks, from which an interrupted run resumes."""

import hashlib
import itertools
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_hawkes._files import atomic_path
from bayes_hawkes.data.events import Events
from bayes_hawkes.model.part import Part

_OWNER = "bayes_hawkes-run.txt"


class Checkpoint:
    """A run is a fixed sequence of steps over targets, so a step's number and a target name a task."""

    def __init__(self, folder: str | os.PathLike, identity: Any) -> None:
        self.folder, self._steps = Path(folder).expanduser(), itertools.count()
        digest = hashlib.sha256()
        for piece in _pieces(identity):
            digest.update(piece + b"\0")
        self.folder.mkdir(parents=True, exist_ok=True)
        owner, stamp = self.folder / _OWNER, f"{_release()}\n{digest.hexdigest()}"
        if owner.exists():
            found = owner.read_text(errors="replace")
            if found.partition("\n")[0] != _release():
                raise ValueError(
                    f"The checkpoint folder {str(self.folder)!r} was written by another release of bayes_hawkes, or "
                    f"its {_OWNER} is damaged. It has been left as it is. "
                    "Finish that run with the release that began it, or name another folder."
                )
            if found != stamp:
                raise ValueError(
                    f"The checkpoint folder {str(self.folder)!r} belongs to a run with other data or settings. "
                    "Repeat that run's call, or name another folder."
                )
        elif any(not path.name.startswith(".") for path in self.folder.iterdir()):
            raise ValueError(f"The checkpoint folder {str(self.folder)!r} holds other files. Name a new or empty one.")
        else:
            with atomic_path(owner) as scratch:
                scratch.write_text(stamp)

    def step(self, targets: list[int]) -> tuple[dict[int, Any], Callable[[int, Any], None]]:
        """The next step's finished outcomes by target, and the function that keeps one more."""
        number = next(self._steps)
        paths = {target: self.folder / f"{number}-{target}.pickle" for target in targets}

        def keep(target: int, outcome: Any) -> None:
            with atomic_path(paths[target]) as scratch:
                data = pickle.dumps(outcome)
                scratch.write_bytes(data + hashlib.sha256(data).digest())

        finished = {}
        for target, path in paths.items():
            if not path.exists():
                continue
            data = path.read_bytes()
            if hashlib.sha256(data[:-32]).digest() == data[-32:]:
                finished[target] = pickle.loads(data[:-32])
            else:
                warnings.warn(f"The checkpoint's file {str(path)!r} is damaged, so its task is redone.", stacklevel=2)
        return finished, keep

    def whole(self, work: Callable[[], Any]) -> Any:
        """The outcome of the next step, for one that does not split by target."""
        outcomes, keep = self.step([0])
        if not outcomes:
            outcomes[0] = work()
            keep(0, outcomes[0])
        return outcomes[0]


@cache
def _release() -> str:
    """Tasks are pickles of the code's own records, so any change of the code makes another release."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return f"{version('bayes-hawkes')}+{hashlib.sha256(sources).hexdigest()[:16]}"


def _pieces(value: Any) -> Iterator[bytes]:
    """Bytes that identify a value in any process."""
    if isinstance(value, Events | Part):
        yield type(value).__qualname__.encode()
        yield from _pieces(vars(value))
    elif isinstance(value, dict):
        yield from _pieces(sorted(value.items()))
    elif isinstance(value, tuple | list):
        yield str(len(value)).encode()
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):  # their repr leaves out the middle
        yield from _pieces([np.asarray(each).tolist() for each in (value, *getattr(value, "axes", ()))])
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif hasattr(value, "__code__"):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        constants = [each for each in value.__code__.co_consts if not hasattr(each, "co_code")]
        yield value.__code__.co_code
        yield from _pieces([value.__code__.co_names, constants, value.__defaults__, closure])
    else:
        yield repr(value).encode()
