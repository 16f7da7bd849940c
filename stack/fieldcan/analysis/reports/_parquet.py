"""Writing flat Parquet files from numpy columns.

pyarrow's writer goes through each value of each column. For the 3.5 million rows of a million frames of the benchmark,
it needs 0.29 s of CPU time with ready-made dictionaries and no statistics (0.59 s as it comes), which is more than
reading and decoding them take. Here a column is one page: its array as it is, since codes of 8, 16 or 32 bits are
"bit-packed" already. pyarrow compresses. The numbers in the dictionaries below are the field IDs of parquet.thrift.
"""

import base64
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from fieldcan.logs._block import Array

_MAGIC = b"PAR1"
_INT32, _DOUBLE, _BYTE_ARRAY = 1, 5, 6
_PLAIN, _RLE, _RLE_DICTIONARY = 0, 3, 8
_DATA_PAGE, _DICTIONARY_PAGE = 0, 2
_UNCOMPRESSED, _ZSTD = 0, 6
_SAMPLE_VALUES, _WORTHWHILE_SHARE = 8192, 1 / 3
_ALWAYS_COMPRESSED_ROWS = 100_000
_LONGEST_SHORT_RUN = 63


class Coded(NamedTuple):
    """A column of few distinct values. `codes` are unsigned, and places in `values`, where None is null."""

    values: Sequence[Any]
    codes: Array


class Repeated(NamedTuple):
    """A column of doubles, each as often as its count says. There are fewer than 2**24."""

    values: Array
    counts: Array

    def expanded(self) -> Array:
        return self.values.repeat(self.counts)


Cells = Array | Coded | Repeated


class _Long(int):
    """An i64, where a plain int is an i32."""


class _Struct(bytes):
    """One that is encoded."""


def _varint(number: int) -> bytes:
    content = bytearray()
    while number > 0x7F:
        content.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*content, number])


def _thrift(value: Any) -> tuple[int, bytes]:
    """Type and content in Thrift's compact protocol."""
    if isinstance(value, int):
        return 6 if isinstance(value, _Long) else 5, _varint(value << 1)
    if isinstance(value, str):
        return 8, _varint(len(value.encode())) + value.encode()
    if isinstance(value, list):
        items = [_thrift(item) for item in value]
        kind = items[0][0] if items else 12
        head = bytes([len(items) << 4 | kind]) if len(items) < 15 else bytes([0xF0 | kind]) + _varint(len(items))
        return 9, head + b"".join(content for _, content in items)
    return 12, value if isinstance(value, _Struct) else _struct(value)


def _struct(fields: dict[int, Any]) -> _Struct:
    parts, last = [], 0
    for number, value in fields.items():
        kind, content = _thrift(value)
        parts.append(bytes([number - last << 4 | kind]) + content)
        last = number
    return _Struct(b"".join(parts) + b"\0")


def _packed_run(content: Array, count: int, bits: int) -> list[Any]:
    groups = -(-count // 8)
    return [_varint(groups << 1 | 1), content, bytes(groups * bits - content.nbytes)]


def _codes(codes: Array, distinct: int) -> list[Any]:
    count, bits = len(codes), 8 * codes.itemsize
    if distinct == 1 or (count and codes[0] == codes[-1] and codes.min() == codes.max()):
        return [bytes([bits]), _varint(count << 1), codes[:1]]
    if bits == 8 and distinct <= 16:  # there is less to compress if neighbours share a byte
        bits = 1 if distinct <= 2 else 2 if distinct <= 4 else 4
        for shift in range((8 // bits).bit_length() - 1):
            pairs = (np.append(codes, np.uint8(0)) if len(codes) % 2 else codes).view("<u2")
            codes = (pairs | pairs >> 8 - (bits << shift)).astype(np.uint8)
    return [bytes([bits]), *_packed_run(codes, count, bits)]


def _runs(column: Repeated) -> tuple[Array, list[Any]]:
    """The dictionary, and for each of its entries a run: a byte of length and three of code."""
    used = np.flatnonzero(column.counts != 0)
    runs = np.arange(0, len(used) << 8, 1 << 8, dtype="<u4")
    runs.view(np.uint8)[::4] = (column.counts.astype(np.uint8) << 1).take(used)
    return column.values.take(used), [bytes([24]), runs]


def _levels(count: int, present: Array | None) -> bytes:
    """Which values are not null."""
    runs = (
        [_varint(count << 1), b"\1"] if present is None else _packed_run(np.packbits(present, None, "little"), count, 1)
    )
    return len(content := b"".join(runs)).to_bytes(4, "little") + content


class ParquetWriter:
    """`schema` is pyarrow's, of doubles (NaN is null), 32-bit integers and texts."""

    def __init__(self, file: BinaryIO, schema: Any) -> None:
        import pyarrow

        self._file, self._schema = file, schema
        self._zstd, self._quick_codec = pyarrow.Codec("zstd", 1), pyarrow.Codec("snappy")
        self._types = {
            field.name: {pyarrow.float64(): _DOUBLE, pyarrow.int32(): _INT32}.get(field.type, _BYTE_ARRAY)
            for field in schema
        }
        self._row_groups: list[_Struct] = []
        self._rows, self._place = 0, file.write(_MAGIC)

    def write(self, columns: Sequence[Cells], count: int) -> None:
        """One row group. A large one of noisy numbers stays plain: compressing it would take as long as all else."""
        samples = [each[count // 2 :][:_SAMPLE_VALUES] for each in columns if isinstance(each, np.ndarray)]
        is_noisy = any(len(self._quick_codec.compress(each)) > each.nbytes * _WORTHWHILE_SHARE for each in samples)
        codec = _UNCOMPRESSED if is_noisy and count > _ALWAYS_COMPRESSED_ROWS else _ZSTD
        chunks = [self._chunk(*pair, count, codec) for pair in zip(self._schema, columns, strict=True)]
        size = sum(chunk[3][6] for chunk in chunks)  # meta_data.total_uncompressed_size
        self._row_groups.append(_struct({1: chunks, 2: _Long(size), 3: _Long(count)}))
        self._rows += count

    def finish(self) -> None:
        schema: list[dict[int, Any]] = [{4: "schema", 5: len(self._schema)}]
        for field in self._schema:
            as_text = {6: 0, 10: {1: {}}} if self._types[field.name] == _BYTE_ARRAY else {}
            schema.append({1: self._types[field.name], 3: int(field.nullable), 4: field.name, **as_text})
        for_arrow = {1: "ARROW:schema", 2: base64.b64encode(self._schema.serialize()).decode()}
        footer = _struct({1: 1, 2: schema, 3: _Long(self._rows), 4: self._row_groups, 5: [for_arrow], 6: "fieldcan"})
        self._file.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)

    def _chunk(self, field: Any, column: Cells, count: int, codec: int) -> dict[int, Any]:
        kind, start = self._types[field.name], self._place
        size, present = 0, None
        if isinstance(column, Repeated) and (column.counts.max() > _LONGEST_SHORT_RUN or np.isnan(column.values.min())):
            column = column.expanded()
        if isinstance(column, Coded):
            values, codes = column
            if None in values:
                present = codes != values.index(None)
                codes = codes[present]
            if kind == _INT32:
                entries = [np.array([value or 0 for value in values], "<i4").tobytes()]
            else:
                texts = [value.encode(errors="replace") for value in values]
                entries = [len(text).to_bytes(4, "little") + text for text in texts]
            size += self._page(_DICTIONARY_PAGE, {7: {1: len(values), 2: _PLAIN}}, entries, codec)
            content, encoding = _codes(codes, len(values)), _RLE_DICTIONARY
        elif isinstance(column, Repeated):
            (numbers, content), encoding = _runs(column), _RLE_DICTIONARY
            size += self._page(_DICTIONARY_PAGE, {7: {1: len(numbers), 2: _PLAIN}}, [numbers], codec)
        else:
            if np.isnan(column.min()):
                present = column == column
            content, encoding = [column if present is None else column[present]], _PLAIN
        data_start, levels = self._place, [_levels(count, present)] if field.nullable else []
        size += self._page(_DATA_PAGE, {5: {1: count, 2: encoding, 3: _RLE, 4: _RLE}}, levels + content, codec)
        about = {1: kind, 2: sorted({_PLAIN, _RLE, encoding}), 3: [field.name], 4: codec, 5: _Long(count)}
        about |= {6: _Long(size), 7: _Long(self._place - start), 9: _Long(data_start)}
        return {2: _Long(0), 3: about | ({11: _Long(start)} if data_start > start else {})}

    def _page(self, kind: int, details: dict[int, Any], parts: list[Any], codec: int) -> int:
        """Returns its size before compression."""
        size = sum(memoryview(part).nbytes for part in parts)
        if codec:
            parts = [self._zstd.compress(b"".join(parts))]
        head = _struct({1: kind, 2: size, 3: len(parts[0]) if codec else size, **details})
        self._place += sum(map(self._file.write, (head, *parts)))
        return len(head) + size
