"""A folder of finished tasks, from which an interrupted run resumes."""

import hashlib
import itertools
import os
import pickle
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from importlib.metadata import packages_distributions, version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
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


def _pieces(value: Any, seen: frozenset[int] = frozenset()) -> Iterator[bytes]:
    """Bytes that identify a value in any process. A user's code counts with all the values that it reads."""
    if id(value) in seen:  # a function that calls itself
        return
    seen = seen | {id(value)}
    parts: list[Any] | None = None
    if isinstance(value, Events | Part):
        yield type(value).__qualname__.encode()
        parts = [
            vars(value),
            [vars(type(value)).get(name) for name in ("basis", "cumulative", "evaluate")] * _is_users(value),
        ]
    elif isinstance(value, dict):
        parts = sorted(value.items(), key=lambda item: str(item[0]))
    elif isinstance(value, tuple | list | set | frozenset):
        parts = list(value) if isinstance(value, tuple | list) else sorted(value, key=repr)
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):  # their repr leaves out the middle
        parts = [np.asarray(each).tolist() for each in (value, *getattr(value, "axes", ()))]
    elif isinstance(value, np.ndarray | jax.Array):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, partial):
        parts = [value.func, value.args, value.keywords]
    elif isinstance(value, MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, FunctionType):
        names = _names(value.__code__) * _is_users(value)
        read = [(name, value.__globals__[name]) for name in names if name in value.__globals__]
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, closure, read]
    elif isinstance(value, ModuleType | type):
        yield value.__name__.encode()
    elif _is_users(value) and hasattr(value, "__dict__"):
        parts = [type(value).__qualname__, vars(value), vars(type(value)).get("__call__")]
    else:
        yield re.sub(r" at 0x\w+", "", repr(value)).encode()
    if parts is not None:
        yield str(len(parts)).encode()
        for part in parts:
            yield from _pieces(part, seen)


def _is_users(value: Any) -> bool:
    """Whether a function or an object's class comes neither from this package nor from an installed one."""
    module = sys.modules.get(getattr(value, "__module__", None) or type(value).__module__)
    package = getattr(module, "__name__", "").partition(".")[0]
    return package not in {"bayes_hawkes", *sys.stdlib_module_names, *_installed()}


@cache
def _installed() -> frozenset[str]:
    return frozenset(packages_distributions())


def _names(code: CodeType) -> list[str]:
    """Also those that inner functions and comprehensions read."""
    return [*code.co_names, *(name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each))]
