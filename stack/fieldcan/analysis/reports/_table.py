"""The signal table: a row for each value, in the log's order, as CSV, Parquet or Arrow."""

import csv
import io
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fieldcan._errors import FileFormatError
from fieldcan._support.files import replacing, spreadsheet_text
from fieldcan.analysis.decoding._decoder import Definitions
from fieldcan.analysis.decoding._selection import Selection, selected_blocks
from fieldcan.analysis.reports._rows import Rows, Source, Tabulator
from fieldcan.logs._block import Array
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
            columns = rows.time_s, rows.source, rows.value, rows.text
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


def _numbers(values: Array, is_known: Array | None = None) -> Any:
    """From the buffers, since `pyarrow.array` is slow with nulls, and loads pandas wherever that is installed."""
    arrow = _arrow()
    validity = None if is_known is None or is_known.all() else arrow.py_buffer(np.packbits(is_known, bitorder="little"))
    return arrow.Array.from_buffers(
        arrow.from_numpy_dtype(values.dtype), len(values), [validity, arrow.py_buffer(values)]
    )


def _texts(by_code: Sequence[str], codes: Array) -> Any:
    """Each row has the text at its code. Parquet wants each text once in a dictionary."""
    arrow, distinct = _arrow(), dict[bytes, int]()
    places = np.array([distinct.setdefault(text.encode(errors="replace"), len(distinct)) for text in by_code], np.int32)
    offsets = np.cumsum([0, *map(len, distinct)], dtype=np.int32)
    texts = arrow.StringArray.from_buffers(len(distinct), arrow.py_buffer(offsets), arrow.py_buffer(b"".join(distinct)))
    return arrow.DictionaryArray.from_arrays(_numbers(places.take(codes)), texts, safe=False)


def _record_batch(rows: Rows) -> Any:
    by_source, codes = dict(zip(Source._fields, zip(*rows.sources, strict=True), strict=True)), rows.source.astype(int)
    nodes = np.array([-1 if node is None else node for node in by_source.pop("node")], np.int32).take(codes)
    arrays = {name: _texts(texts, codes) for name, texts in by_source.items()} | {
        "time": _numbers(rows.time_s, ~np.isnan(rows.time_s)),
        "node": _numbers(nodes, nodes >= 0),
        "value": _numbers(rows.value, ~np.isnan(rows.value)),
        "text": _texts(rows.texts, rows.text),
    }
    return _arrow().RecordBatch.from_arrays([arrays[name] for name in COLUMNS], schema=_schema())


def _write_parquet(path: Path, parts: Iterator[Rows]) -> None:
    """A second thread writes each row group while the next is decoded."""
    schema = _schema()
    from pyarrow import parquet

    # Looking for a dictionary among the numbers would cost more than it saves.
    options = {
        "use_dictionary": [name for name in COLUMNS if name not in ("time", "value")],
        "write_statistics": ["time", "node", "value"],  # each row group has all names, from first to last
        "write_batch_size": 1 << 16,
    }
    with (
        path.open("wb") as file,
        parquet.ParquetWriter(file, schema, **options) as writer,
        ThreadPoolExecutor(1) as pool,
    ):
        writing: Future[None] = pool.submit(lambda: None)
        for rows in parts:
            batch = _record_batch(rows)
            writing.result()
            writing = pool.submit(writer.write_batch, batch)
        writing.result()


def _parts(log: Log, definitions: Definitions | None, selection: Selection | None) -> Iterator[Rows]:
    tabulator = Tabulator()
    for block in selected_blocks(log, definitions, selection, BLOCK_FRAMES, values_only=True):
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
