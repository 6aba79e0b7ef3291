"""Reads the examples' CSV logs, however they were saved, or says what is wrong with them."""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np

_DELIMITERS = ",;\t| "
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Rows = dict[int, list[str]]  # the cells of the wanted columns, by line number


class LogError(ValueError):
    """A log that cannot be read without guessing."""


def read(
    path: Path, *columns: str, time: str = "t", simultaneous: bool = False
) -> tuple[np.ndarray, ...]:
    """The time column and each of `columns`, in order of time.

    An empty cell is NaN. Blank rows, comments and rows that repeat another are left out. Two
    other rows may have the same time only if the log is `simultaneous`.
    """
    names = [time, *columns]
    try:
        rows = _rows(_decode(path.read_bytes()).splitlines(), names)
        table = _in_order(_numbers(rows, names), time, simultaneous)
    except OSError as error:
        raise LogError(f"{path}: {error.strerror}.") from None
    except (LogError, csv.Error) as error:
        raise LogError(f"{path}: {error}") from None
    for name, column in zip(names, table.T, strict=True):
        if np.isnan(column).all():
            raise LogError(f"{path}: column {name!r} has no values.")
    return tuple(table.T)


def _decode(raw: bytes) -> str:
    encoding = "utf-8-sig"
    if b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark))
    # Numbers are the same in every code page, and text that is not read can do no harm.
    return raw.decode(next(marked, encoding), errors="replace").rstrip("\x1a")


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\ufeff") for cell in cells]


def _names(line: str, delimiter: str) -> list[str]:
    return _split(line.lower(), delimiter)


def _find_header(lines: list[str], names: list[str]) -> tuple[int, str]:
    """The number of the first line that has all the names, and what separates them."""
    for number, line in enumerate(lines, start=1):
        for delimiter in _DELIMITERS:
            if set(names) <= set(_names(line, delimiter)):
                return number, delimiter
    first = next((line for line in lines if line.strip()), "")
    raise LogError(f"no line names the columns {', '.join(names)}. It starts with {first[:80]!r}.")


def _rows(lines: list[str], names: list[str]) -> Rows:
    start, delimiter = _find_header(lines, names)
    header = _names(lines[start - 1], delimiter)
    for name in names:
        if header.count(name) > 1:
            raise LogError(f"line {start} names the column {name!r} twice. Rename one.")

    rows = {}
    for number, line in enumerate(lines[start:], start=start + 1):
        cells = _split(line, delimiter)
        if not any(cells) or _names(line, delimiter) == header or line.lstrip().startswith("# "):
            continue
        if any(cells[len(header) :]):
            raise LogError(
                f"line {number} has {len(cells)} cells under {len(header)} column names: "
                f"{line[:80]!r}. With decimal commas, separate the cells by semicolons."
            )
        cells += [""] * len(header)  # spreadsheets drop the empty cells that end a row
        rows[number] = [cells[header.index(name)] for name in names]
    return rows


def _number(cell: str, decimal_mark: str) -> float | None:
    """NaN for a missing value, and None for what is no finite number with this decimal mark."""
    if cell.lower() in _MISSING:
        return math.nan
    separator = "[, '\u00a0\u202f]" if decimal_mark == "." else "[. '\u00a0\u202f]"
    whole = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|\d*"
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if not re.fullmatch(rf"[+-]?(?=[.,]?\d)({whole})([{decimal_mark}]\d*)?([eE][+-]?\d+)?", cell):
        return None
    number = float(re.sub(separator, "", cell).replace(",", "."))
    return number if math.isfinite(number) else None


def _numbers(rows: Rows, names: list[str]) -> dict[int, list[float]]:
    """The rows as numbers, by the decimal mark that suits more of the cells."""
    cells = [cell for row in rows.values() for cell in row]
    unread = {mark: sum(_number(cell, mark) is None for cell in cells) for mark in ".,"}
    mark = "," if unread[","] < unread["."] else "."
    undecided = unread[","] == unread["."] == 0

    for line, row in rows.items():
        for name, cell in zip(names, row, strict=True):
            where = f"line {line}, column {name!r}: {cell!r}"
            if _number(cell, mark) is None:
                raise LogError(f"{where} is not a number like 1{mark}5. Mend it, or empty it.")
            if undecided and "," in cell:
                raise LogError(
                    f"{where} may have a decimal comma or a thousands separator. "
                    "Save the file with decimal points and no separators."
                )
    return {line: [_number(cell, mark) for cell in row] for line, row in rows.items()}


def _in_order(rows: dict[int, list[float]], time: str, simultaneous: bool) -> np.ndarray:
    first_lines: dict[tuple[float, str], int] = {}
    for line, row in rows.items():
        if np.isnan(row).all():
            continue
        if math.isnan(row[0]):
            raise LogError(f"line {line}, column {time!r}: the time is missing.")
        first = first_lines.setdefault((row[0], str(row) if simultaneous else ""), line)
        if first != line and not np.array_equal(row, rows[first], equal_nan=True):
            raise LogError(
                f"line {line}, column {time!r}: {row[0]} is also the time of line {first}, "
                "which has other values. Keep one of the two."
            )
    if not first_lines:
        raise LogError("there are no samples below the column names.")
    return np.array([rows[line] for _, line in sorted(first_lines.items())])
