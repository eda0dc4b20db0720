"""Writing files so that none is ever left half written."""

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch file that replaces `path` only once it is whole."""
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def require_writable(folder: Path, names: Iterable[str] = ()) -> None:
    """Make a folder, and find out now if files of these names could not be written there later."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".") as file:
            file.write(b"0")
            file.flush()
        for path in (folder / name for name in names if (folder / name).exists()):
            # A folder of that name cannot be replaced, and on Windows neither can a file that a program has open.
            if path.is_dir() or os.name == "nt":
                path.open("rb+").close()
    except OSError as error:
        raise OSError(f"The results cannot be written to {folder} ({error}). Name another folder.") from error
