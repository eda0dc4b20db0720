"""From the bytes of a delimited text file to rows of cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice

import charset_normalizer

from bayes_hawkes.data.findings import warn
from bayes_hawkes.data.readers.cells import is_number
from bayes_hawkes.data.readers.footers import Row
from bayes_hawkes.data.readers.layout import HEAD, is_time_name, is_value

# Short files say too little to tell other code pages apart.
_USUAL_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_OTHER_ENCODINGS = "Pass encoding=, such as 'cp1252', 'cp1250', 'cp1251', 'mac_roman' or 'shift_jis'."


def decode(data: bytes, encoding: str | None) -> str:
    """By the given encoding, or else as Unicode or Western European text."""
    if encoding is not None:
        try:
            text = data.decode(encoding)
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"The file cannot be read as {encoding!r} ({error}). {_OTHER_ENCODINGS}") from error
    elif (found := charset_normalizer.from_bytes(data, cp_isolation=_USUAL_ENCODINGS).best()) is None:
        raise ValueError(f"The file is damaged, or is neither Unicode nor Western European text. {_OTHER_ENCODINGS}")
    else:
        text = str(found)
        if found.encoding == "cp1252" and not text.isascii():
            message = f"The file is not Unicode, so it was read as cp1252; check the labels. {_OTHER_ENCODINGS}"
            warn(message)
    if "\0" in text:
        raise ValueError("The file holds zero bytes, so it is damaged or is not text. If it is, pass encoding=.")
    # Joined files have byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def split_rows(text: str) -> tuple[list[Row], str]:
    """Give the rows that are not blank, with their line numbers, and the delimiter."""
    lines = io.StringIO(text, newline=None).readlines()
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared:
        lines[0] = "\n"
    delimiter = declared[1] if declared else _find_delimiter(list(islice(filter(str.strip, lines), HEAD)))
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    # A stray quote in a comment must not swallow the lines after it.
    lines = [line.replace('"', "") if line.startswith("# ") else line for line in lines]
    reader = csv.reader([*lines, "\n", "end"], delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if reader.line_num > line:
                _check_long_row(cells, line, delimiter, closed=reader.line_num <= len(lines))
            if any(cells):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be split ({error}). Look for a quote left open.") from error
    return rows[:-1], delimiter


def _check_long_row(cells: list[str], line: int, delimiter: str, closed: bool) -> None:
    """Refuse a quoted cell that runs to the end of the file, or over lines that look like events."""
    inner = [text.split(delimiter) for cell in cells for text in cell.split("\n")[1:]]
    if not closed or any(len(row) == len(cells) > 1 and any(map(is_value, row)) for row in inner):
        raise ValueError(f"Line {line} opens a quote that swallows the rows below. Close or remove it.")


def _find_delimiter(lines: list[str]) -> str:
    """Pick the delimiter that splits the most lines evenly and exposes a number or a date."""
    lines = [line for line in lines if not line.startswith("# ")] or lines
    scores, headed, even = {}, set(), []
    splits = {
        delimiter: [next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True)) for line in lines]
        for delimiter in "\t;|, "
    }
    # A header shows by a name for the time. That may be one word of a longer name, so all delimiters are tried on it.
    named = {i for rows in splits.values() for i, row in enumerate(rows) if row[1:] and any(map(is_time_name, row))}
    for delimiter, rows in splits.items():
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(is_value(c.strip()) for c in row))
        scores[delimiter] = max(widths.values(), default=0)
        if any(rows[i][1:] and widths[len(rows[i])] == scores[delimiter] for i in named):
            headed.add(delimiter)
        if sum(len(row) > 1 for row in rows) > 0.6 * len(rows):
            even.append(delimiter)
    if _is_one_column(lines, scores):
        return "\t"
    # A row of names that splits as all the rows below it do settles the matter, whatever form the dates have.
    for delimiter in (each for each in even if each != " "):
        first, *rest = splits[delimiter]
        names = first[1:] and not any(is_value(word) for cell in first for word in cell.split())
        if names and {len(row) for row in rest} == {len(first)} and not any(scores[each] for each in "\t;|,"):
            return delimiter
    # Commas and spaces also occur inside numbers and dates, so they must win clearly.
    close = [delimiter for delimiter, score in scores.items() if score >= 0.6 * max(scores.values())]
    best = next((delimiter for delimiter in close if delimiter in headed), close[0])
    # Dates in an unknown form must be refused whole, not cut at the space into a day and a label.
    cut = best == " " and " " not in headed and any(re.search(r"\d \d\d?[:h]\d\d", line) for line in lines)
    return even[0] if cut and even and not scores[even[0]] else best


def _is_one_column(lines: list[str], scores: dict[str, int]) -> bool:
    """Dates and decimal commas split evenly too, but the header above them does not."""
    whole = [line.strip().strip('"') for line in lines]
    body = [text for text in whole if is_value(text)]
    if not body or len(body) < max(scores.values()) or any(scores[mark] for mark in "\t;|"):
        return False
    above = whole[: whole.index(body[0])]
    header = re.sub(r"\s*[(\[].*[)\]]", "", above[-1]) if above else None
    if header is not None and "," in header and scores[","]:
        return False
    # With no header, "12,3", "12 345" and "10:00:12,3" are more likely a time and a node.
    if any(is_number(text) and " " in text for text in body):
        return header is not None and " " not in header
    return header is not None or not any(
        "," in text and (is_number(text) or re.search(r":\d\d,\d", text)) for text in body
    )
