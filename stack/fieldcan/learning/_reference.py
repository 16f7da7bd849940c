"""A table of known values, as instruments, spreadsheets and people write it."""

import contextlib
import csv
import io
import math
import os
import re
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation

import numpy as np

from fieldcan._errors import FileFormatError
from fieldcan._support.files import read_text
from fieldcan._support.numbers import decimal_marks, plain_number
from fieldcan._support.text import printable
from fieldcan.fields._field import Numbers
from fieldcan.learning._times import TIME_UNITS_S, Times, is_date, is_time, readings_of

MAX_REFERENCE_BYTES = 32 << 20
MAX_COLUMNS = 256
MAX_ROWS = 200_000
FEWEST_VALUES = 4
_GROUPING = "' \u00a0\u202f\u2019"
_NUMBER = re.compile(
    rf"([+-]?(?:\d[\d.,{_GROUPING}]{{0,40}}|[.,]\d{{1,30}})(?:[eE][+-]?\d{{1,2}})?) ?([^\d\s.,:+-][^\d]{{0,9}})?", re.A
)
_ASCII = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}
_ACCOUNTANTS_MINUS = re.compile(r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$")
_HEX = re.compile(r"0[xX][0-9a-fA-F]{1,16}")
_WORDS = {"true": "1", "on": "1", "yes": "1", "false": "0", "off": "0", "no": "0"}
_LOW_CLASSES = {"00": "-1", "000": "-2"}
_CLASS_NAME = re.compile(r"SAE\d+um|NAS|GOST", re.I)
_TITLE = re.compile(r"(.*?\S)\s*[\[(]([^\[\]()]*)[\])]")


@dataclass
class Column:
    name: str
    unit: str
    values: Numbers
    """NaN where a row has none."""
    steps: Numbers
    word_bits: int = 0


@dataclass
class Reference:
    """`times` are the ways to read the first column, the likeliest first."""

    times: list[Times]
    columns: list[Column]
    hours: Column | None
    """The first column, if it is a sensor's operating time, which may be on the bus too."""
    notes: list[str] = field(default_factory=list)


def read_reference(path: str | os.PathLike[str]) -> Reference:
    """Raises `FileFormatError`, whose text names the cause."""
    try:
        return _reference_of(_rows_of(read_text(path, MAX_REFERENCE_BYTES).translate(_ASCII)))
    except (ValueError, csv.Error) as error:
        raise FileFormatError(printable(f"{path}: {error}")) from None


def _rows_of(text: str) -> list[list[str]]:
    if "\0" in text[:2000] or text.startswith(("PK\x03", "{", "<")):
        raise ValueError("it is no table of text; save it as CSV")
    if text.count("\n") > MAX_ROWS:
        raise ValueError(f"more than the limit of {MAX_ROWS:,} rows; keep those from the time of the log")
    lines = [line for line in text.split("\n") if re.search(r"\d", line)]
    mark = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) > len(lines)), None)
    if mark is None:
        rows = [re.split(r"\s{2,}" if "  " in line.strip() else r"\s+", line.strip()) for line in text.split("\n")]
    else:
        rows = list(csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True))
    rows = [cells for row in rows if any(cells := list(map(_bare, row)))]
    margin = min((next(n for n, cell in enumerate(row) if cell) for row in rows[len(rows) // 2 :]), default=0)
    return [row[margin:] for row in rows if any(row[margin:])]


def _bare(cell: str) -> str:
    """Without what a spreadsheet adds to keep it text, and with its minus in front."""
    cell = cell.strip()
    if cell.startswith(("'", "=")):
        return re.sub(r"""^'|^="(.*)"$""", r"\1", cell)
    return _ACCOUNTANTS_MINUS.sub(r"-\1\2", cell) if cell.endswith((")", "-")) else cell


def _is_data(row: list[str]) -> bool:
    return is_time(row[0]) or bool(_NUMBER.fullmatch(row[0]) and not row[0][-1].isalpha())


def _reference_of(rows: list[list[str]]) -> Reference:
    first = next((n for n, row in enumerate(rows) if _is_data(row) and any(row[1:])), None)
    if first is None:
        raise ValueError("no row has a time and a value; the first column must be seconds, dates or operating hours")
    titles = _titles(rows[:first])
    data = [row for row in rows[first:] if _is_data(row)]
    if longer := next((row for row in data if any(row[len(titles) :])), None):
        raise ValueError(f"the row at {longer[0]} has more cells than the header; is the comma a decimal mark too?")
    if len(titles) > MAX_COLUMNS:
        raise ValueError(f"more than the limit of {MAX_COLUMNS} columns")
    if len(data) < FEWEST_VALUES:
        raise ValueError(f"it has only {len(data)} rows with a time; it takes at least {FEWEST_VALUES}")
    table = [[row[n] if n < len(row) else "" for row in data] for n in range(len(titles))]
    if not titles[0][0] and len(table) > 2 and table[0] == [str(n) for n in range(len(data))]:  # pandas' row numbers
        del titles[0], table[0]
    if all(map(is_date, table[0])) and len(table) > 2 and all(map(is_time, table[1])):
        table[:2], titles[:2] = [[" ".join(pair) for pair in zip(*table[:2], strict=True)]], [titles[1]]
    marks = [decimal_marks(match[1].strip() for match in map(_NUMBER.fullmatch, set(each)) if match) for each in table]
    columns = [
        _column(name or f"Column{n + 1}", unit, cells, marks[n] or set().union(*marks))
        for n, ((name, unit), cells) in enumerate(zip(titles, table, strict=True))
        if not n or name or any(cells)
    ]
    _forget_damaged_classes(columns, table)
    clock = columns.pop(0)
    # Rows may be in any order, but then their times differ, and no later column is the likelier time.
    is_unsorted = min(np.mean(np.diff(clock.values) > 0), np.mean(np.diff(clock.values) < 0)) > 0.1
    if is_unsorted and (len(set(table[0])) < 0.9 * len(data) or any(all(map(is_time, cells)) for cells in table[1:])):
        raise ValueError(f"the first column, {clock.name!r:.40}, goes up and down; the time must come first")
    times = readings_of(clock.name, clock.unit, table[0], clock.values, clock.steps)
    if not any(np.isfinite(column.values).any() for column in columns):
        raise ValueError("no column beside the time holds numbers")
    skipped = [row for row in rows[first:] if not _is_data(row) and row != rows[first - 1]]
    notes = [f"Rows of the reference without a time were skipped: {len(skipped)}."] * bool(skipped)
    return Reference(times, columns, clock if clock.name == "Time" and not is_time(table[0][0]) else None, notes)


def _titles(head: list[list[str]]) -> list[tuple[str, str]]:
    """Names and units, from the last rows before the data."""
    head = [row for row in head if sum(map(bool, row)) > 1 or (not row[0] and any(row))]
    if not head:
        raise ValueError("it has no header; put a row of names above the columns")
    names, units = head[-1], []
    if len(head) > 1 and (names[0].strip("[]()").lower() in ("", "-", "hh:mm:ss", *TIME_UNITS_S)):
        names, units = head[-2], [cell.strip("[]()") for cell in names]
    units += [""] * len(names)
    split = (
        _TITLE.fullmatch(name := " ".join(cell.lstrip("#$ ").split())) or (name, name, unit)
        for cell, unit in zip(names, units, strict=False)
    )
    return [(each[1], each[2] if each[2] != "-" else "") for each in split]


def _column(name: str, unit: str, cells: list[str], marks: set[str]) -> Column:
    distinct = set(cells)
    # Whoever prints 1.650 for a fraction would not print 763 without one.
    if not marks and all(any(re.fullmatch(form, cell) for cell in distinct) for form in (r"\d\d\d", r"\d+\.\d\d0")):
        marks = {","}
    has_classes = not any(re.fullmatch(r"0+[1-9]\d*", cell) for cell in distinct)
    numbers: dict[str, Decimal] = {}
    for cell in distinct:
        text = _WORDS.get(cell.lower(), _LOW_CLASSES.get(cell, cell) if has_classes else cell)
        if _HEX.fullmatch(text):
            numbers[cell] = Decimal(int(text, 16))
        elif match := _NUMBER.fullmatch(text):
            unit = unit or (match[2] or "").strip()
            with contextlib.suppress(InvalidOperation):  # such as a date
                numbers[cell] = Decimal(plain_number(name, match[1].strip(), marks))
    if 2 * sum(cell in numbers for cell in cells) < sum(bool(re.search(r"\d", cell)) for cell in cells):
        numbers = {}  # text, of which some happens to read as a number
    floats = {cell: float(number) for cell, number in numbers.items()}
    values = np.array([floats.get(cell, math.nan) for cell in cells])
    lengths = {len(cell) if _HEX.fullmatch(cell) else 0 for cell in numbers}
    word_bits = 4 * (min(lengths) - 2) if len(lengths) == 1 and min(lengths) in (4, 6, 10, 18) else 0
    steps = np.ones(len(values)) if word_bits else _steps(list(numbers.values()), values)
    return Column(name, unit, values, steps, word_bits)


def _steps(numbers: list[Decimal], values: Numbers) -> Numbers:
    """What each was rounded to: a number of decimals or of digits, or a multiple such as 0.5 or 50."""
    if not (shapes := [number.normalize().as_tuple() for number in numbers if number]):
        return np.ones(len(values))
    exponent = min(int(shape.exponent) for shape in shapes)
    exponent = exponent if len(shapes) >= 3 else min(0, exponent)
    multiple = math.gcd(*(int(number.scaleb(-exponent)) for number in numbers)) if len(shapes) >= 5 else 1
    sizes = np.maximum(np.abs(np.nan_to_num(values)), 1e-300)
    digits = max(3, *(len(shape.digits) for shape in shapes))
    by_digits = 10.0 ** (np.floor(np.log10(sizes)) - digits + 1) * (len(shapes) >= 5)
    return np.asarray(np.maximum(by_digits, max(multiple * 10.0**exponent, sizes.max() * 1e-11)))


def _forget_damaged_classes(columns: list[Column], table: list[list[str]]) -> None:
    """A spreadsheet turns the classes 00 and 000 into 0, so in a file without them a 0 may be any of the three."""
    if not any(cell in _LOW_CLASSES for cells in table for cell in cells):
        for column in columns:
            if _CLASS_NAME.fullmatch(column.name):
                column.values[column.values == 0] = math.nan
