"""The signal table: a row for each value, in the log's order, as CSV, Parquet or Arrow."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldcan._errors import FileFormatError
from fieldcan._support.files import replacing, spreadsheet_text
from fieldcan.analysis.decoding._decoder import Definitions
from fieldcan.analysis.decoding._selection import Selection, selected_blocks
from fieldcan.analysis.reports._parquet import Cells, Coded, ParquetWriter, Repeated
from fieldcan.analysis.reports._rows import Rows, Tabulator
from fieldcan.logs._block import Array, translated
from fieldcan.logs._log import BLOCK_FRAMES, Log

if TYPE_CHECKING:
    import pyarrow

COLUMNS = ("time", "channel", "node", "message", "signal", "value", "unit", "text")


def _cells(*texts: Any) -> str:
    line = io.StringIO()
    csv.writer(line).writerow([*(spreadsheet_text(each) if isinstance(each, str) else each for each in texts), ""])
    return line.getvalue().removesuffix(",\r\n")


def _number_cells(numbers: Array) -> list[str]:
    distinct, places = np.unique(numbers, return_inverse=True)
    texts = ["" if number != number else repr(number).removesuffix(".0") for number in distinct.tolist()]
    cells: list[str] = np.array(texts, object)[places].tolist()
    return cells


def _write_csv(path: Path, parts: Iterator[Rows]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(COLUMNS) + "\r\n")
        for rows in parts:
            middles = [_cells(*source[:4]) for source in rows.sources]
            units = [_cells(source.unit) for source in rows.sources]
            texts = [_cells(text) for text in rows.texts]
            columns = rows.time_s.expanded(), rows.source, rows.value, rows.text
            for start in range(0, len(rows), 50_000):
                time_s, source, value, text = (column[start : start + 50_000] for column in columns)
                cells = zip(_number_cells(time_s), source.tolist(), _number_cells(value), text.tolist(), strict=True)
                file.write("".join([f"{a},{middles[b]},{c},{units[b]},{texts[d]}\r\n" for a, b, c, d in cells]))


def _arrow() -> Any:
    try:
        import pyarrow
    except ImportError as error:
        raise FileFormatError(
            'Parquet and Arrow need the parquet extra; run pip install ".[parquet]" in your clone, or write .csv'
        ) from error
    return pyarrow


def _schema() -> Any:
    arrow = _arrow()
    kinds = {"time": arrow.float64(), "node": arrow.int32(), "value": arrow.float64()}
    names = arrow.dictionary(arrow.int32(), arrow.string())
    return arrow.schema([arrow.field(name, kinds.get(name, names), name in kinds) for name in COLUMNS])


def _coded(by_source: tuple[Any, ...], source: Array) -> Coded:
    numbers: dict[Any, int] = {}
    codes = [numbers.setdefault(value, len(numbers)) for value in by_source]
    if len(numbers) == len(by_source):
        return Coded(by_source, source)
    if len(numbers) == 1:
        return Coded(by_source[:1], np.zeros(len(source), np.uint8))
    if source.itemsize == 1:
        return Coded(list(numbers), translated(source, bytes(codes).ljust(256)))
    return Coded(list(numbers), np.array(codes, np.min_scalar_type(len(numbers))).take(source))


def _columns(rows: Rows) -> list[Cells]:
    channel, node, message, signal, unit = (_coded(each, rows.source) for each in zip(*rows.sources, strict=True))
    return [rows.time_s, channel, node, message, signal, rows.value, unit, Coded(rows.texts, rows.text)]


def _write_parquet(path: Path, parts: Iterator[Rows]) -> None:
    schema = _schema()
    with path.open("wb") as file:
        writer = ParquetWriter(file, schema)
        for rows in parts:
            writer.write(_columns(rows), len(rows))
        writer.finish()


def _record_batch(rows: Rows) -> Any:
    arrow, schema, arrays = _arrow(), _schema(), []
    for field, column in zip(schema, _columns(rows), strict=True):
        if not isinstance(column, Coded):
            numbers = column.expanded() if isinstance(column, Repeated) else column
            arrays.append(arrow.array(numbers, mask=np.isnan(numbers)))
        elif field.nullable:
            arrays.append(arrow.array(column.values, field.type).take(column.codes))
        else:
            texts = arrow.array([text.encode(errors="replace") for text in column.values], arrow.string())
            arrays.append(arrow.DictionaryArray.from_arrays(column.codes.astype(np.int32), texts))
    return arrow.RecordBatch.from_arrays(arrays, schema=schema)


def _parts(log: Log, definitions: Definitions | None, selection: Selection | None) -> Iterator[Rows]:
    tabulator = Tabulator()
    for block in selected_blocks(log, definitions, selection, BLOCK_FRAMES):
        yield from tabulator.rows(block)


def signal_batches(
    log: Log, definitions: Definitions | None = None, selection: Selection | None = None
) -> "pyarrow.RecordBatchReader":
    """The signal table as an Arrow stream, which reads the log as it is consumed. Needs the parquet extra."""
    return _arrow().RecordBatchReader.from_batches(_schema(), map(_record_batch, _parts(log, definitions, selection)))


_WRITERS = {".csv": _write_csv, ".parquet": _write_parquet}
TABLE_SUFFIXES = tuple(_WRITERS)


def write_signal_table(
    log: Log, path: str | os.PathLike[str], definitions: Definitions | None = None, selection: Selection | None = None
) -> int:
    """Write a `.csv` or `.parquet` file, whole or not at all. Returns the number of rows."""
    if (write := _WRITERS.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"{path}: a signal table's name ends in {' or '.join(TABLE_SUFFIXES)}")
    count = 0

    def parts() -> Iterator[Rows]:
        nonlocal count
        for rows in _parts(log, definitions, selection):
            count += len(rows)
            yield rows

    with replacing(path) as scratch:
        write(scratch, parts())
    return count
