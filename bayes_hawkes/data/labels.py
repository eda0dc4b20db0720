"""Node and trial labels, and the integer codes that stand for them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Label = int | str
Codes = NDArray[np.int64]

MAX_NODES = 10_000


class Coded(NamedTuple):
    """Labels that a reader has already coded. `names` may list some that no event has."""

    codes: Codes
    names: tuple[Label, ...]


def preview(values: Iterable[Any], limit: int = 8) -> str:
    """List the first few values, for a message."""
    items = list(values)
    return ", ".join([repr(item) for item in items[:limit]] + ["..."] * (len(items) > limit))


def check_node_count(count: int) -> None:
    """Refuse more nodes than a dense network can hold."""
    if count > MAX_NODES:
        raise ValueError(
            f"There are {count:,} distinct nodes, and the limit is {MAX_NODES:,}. Their network has "
            f"{count**2:,} candidate edges, so each copy of its weights would need "
            f"{8 * count**2 / 1e9:,.1f} GB of memory. If these are ids of single events, choose another "
            "column with node=; otherwise group the nodes or keep the most active."
        )


def as_label(value: Any, what: str) -> Label:
    """Turn a value into a plain int or str."""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, float | np.floating):
        if not float(value).is_integer():
            raise ValueError(
                f"{what} holds {float(value)}, but labels are whole numbers or text. Check that times and "
                "labels are not swapped, or convert the labels to text."
            )
        return int(value)
    return str(value)


def as_names(values: Iterable[Any], what: str) -> tuple[Label, ...]:
    """Validate a list of distinct labels."""
    if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
        raise ValueError(f"{what} must be a list of labels in order, not {values!r}.")
    names = tuple(as_label(value, what) for value in values)
    # Results print labels, so 1 and "1" could not be told apart.
    repeated = [text for text, count in Counter(map(str, names)).items() if count > 1]
    if repeated:
        raise ValueError(f"{what} holds {preview(repeated)} more than once. Give each one label of one type.")
    return names


def natural_order(labels: Iterable[Label]) -> tuple[Label, ...]:
    """Sort so that "2" comes before "10", and text sorts as the integers it spells would."""

    def key(label: Label) -> tuple[list[Any], str]:
        text = str(label)
        if re.fullmatch(r"-\d+", text):
            return ["", int(text), ""], text
        parts = re.split(r"(\d+)", text)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], text

    return tuple(sorted(labels, key=key))


def factorize(values: Any, size: int, what: str) -> tuple[Codes, tuple[Label, ...]]:
    """Give one code per event, and the labels in order of first appearance."""
    array = np.asarray(values) if hasattr(values, "dtype") else np.array(values, dtype=object)
    if array.shape != (size,):
        raise ValueError(f"times has length {size} but {what} has shape {array.shape}. Give one label per event.")
    try:
        codes, found = pd.factorize(array)
    except TypeError as error:
        raise ValueError(f"{what} must be flat, with one whole number or text per event.") from error
    if np.ma.is_masked(values):
        codes[np.ma.getmaskarray(values)] = -1
    if (codes < 0).any():
        raise ValueError(
            f"{what} is missing for {(codes < 0).sum()} events, first at position {np.argmax(codes < 0)}. "
            "Label those events or remove them."
        )
    if what == "nodes":
        check_node_count(len(found))
    return codes, as_names(found, what)


def recode(codes: Codes, found: Sequence[Label], names: Sequence[Label]) -> Codes:
    """Turn codes into `found` into codes into `names`."""
    position = {name: i for i, name in enumerate(names)}
    return np.array([position[label] for label in found], dtype=np.int64)[codes]


def encode_nodes(nodes: Any, names: Iterable[Any] | None, size: int) -> tuple[Codes, tuple[Label, ...]]:
    """Give each event's node code, and all names in order."""
    if isinstance(nodes, Coded):
        return nodes
    listed = None if names is None else as_names(names, "names")
    if nodes is None:
        if listed is not None and len(listed) != 1:
            raise ValueError(f"names lists {len(listed)} nodes. Pass nodes= to say whose each event is.")
        return np.zeros(size, dtype=np.int64), listed or (0,)
    codes, found = factorize(nodes, size, "nodes")
    if listed is None:
        listed = natural_order(found)
    check_node_count(len(listed))
    # Labels from a text file match the integers they spell.
    text = {str(name): name for name in listed}
    found = tuple(text.get(label, label) if isinstance(label, str) else label for label in found)
    known = set(listed)
    unknown = [label for label in found if label not in known]
    if not unknown:
        return recode(codes, found, listed), listed
    # Integers index a list of text names, unless one of them spells the name at another position.
    spelled = {name: i for i, name in enumerate(listed)}
    if all(isinstance(name, str) for name in listed) and all(
        isinstance(label, int) and 0 <= label < len(listed) and spelled.get(str(label), label) == label
        for label in found
    ):
        return np.array(found, dtype=np.int64)[codes], listed
    raise ValueError(
        f"nodes holds {preview(unknown)}, which names ({preview(listed)}) does not list. "
        "List every node in names, with the same type, or leave names out."
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
