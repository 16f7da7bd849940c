"""Vector's BLF: a header, then containers, mostly deflated. Joined, they are a run of objects that begin with LOBJ."""

import calendar
import struct
from collections.abc import Iterator

import numpy as np

from fieldcan.logs._block import MAX_EXTENDED_ID, Array, FrameBlock
from fieldcan.logs._files import Content
from fieldcan.logs._reader import DamageError, Reader, Tally
from fieldcan.logs.binary._records import (
    MARGIN,
    MAX_RECORD_BYTES,
    at_each_byte,
    chain,
    field,
    flag_column,
    frames_of,
    inflated,
    records_at,
    screened,
)

_FILE_HEAD = struct.Struct("<4xL8xQ16x8H")  # its own size, the file's size, and the start as a Windows SYSTEMTIME
_OBJECT_HEAD = struct.Struct("<4s4xLL")  # mark, size and type
_CONTAINER_HEAD_BYTES = 16
_MARK = b"LOBJ"
_BUFFER_BYTES = 1 << 20
_MAX_PADDING = 7
_MIN_HEAD_BYTES = 32
_STORED, _DEFLATED = b"\0\0", b"\2\0"
_MESSAGE, _ERROR, _CONTAINER, _ERROR_EXT, _MESSAGE_2, _FD_MESSAGE, _FD_MESSAGE_64, _FD_ERROR_64 = (
    1, 2, 10, 73, 86, 100, 101, 104
)  # fmt: skip
_MIN_BODY_BYTES = {
    _MESSAGE: 16, _MESSAGE_2: 16, _FD_MESSAGE: 84, _FD_MESSAGE_64: 40, _ERROR: 2, _ERROR_EXT: 32, _FD_ERROR_64: 1
}  # fmt: skip


def _damage(cause: str) -> DamageError:
    return DamageError(f"the Vector BLF file is damaged or cut off: {cause}")


class BlfReader(Reader):
    format = "Vector BLF"

    def __init__(self, content: Content, tally: Tally) -> None:
        self._file, self._tally = content.stream(), tally
        if len(head := self._file.read(_FILE_HEAD.size)) < _FILE_HEAD.size:
            raise _damage("it ends within its header")
        self._head_bytes, self._file_bytes, year, month, _, day, *clock, ms = _FILE_HEAD.unpack(head)
        if not _FILE_HEAD.size <= self._head_bytes <= MAX_RECORD_BYTES:
            raise _damage("its header has an impossible size")
        self._file.read(self._head_bytes - _FILE_HEAD.size)
        try:
            self._start_s = calendar.timegm((year, month, day, *clock)) + ms / 1000
        except ValueError:
            self._start_s = 0.0

    def parts(self) -> Iterator[FrameBlock]:
        pieces: list[bytes] = []
        size, wanted, damage = 0, _BUFFER_BYTES, None
        try:
            for piece in self._contents():
                pieces.append(piece)
                if (size := size + len(piece)) >= wanted:
                    buffer, pieces = b"".join([*pieces, MARGIN]), []
                    block, rest = self._parse(buffer)
                    yield block
                    pieces, size, wanted = [rest], len(rest), 2 * len(rest) + _BUFFER_BYTES
        except DamageError as error:
            damage = error
        block, rest = self._parse(b"".join([*pieces, MARGIN]))
        yield block
        if damage or len(rest) > _MAX_PADDING:
            raise damage or _damage("it ends within an object")

    def _contents(self) -> Iterator[bytes]:
        count = self._head_bytes
        while head := self._file.read(_OBJECT_HEAD.size):
            mark, size, kind = _OBJECT_HEAD.unpack(head.ljust(_OBJECT_HEAD.size))
            if mark != _MARK or not _OBJECT_HEAD.size <= size <= MAX_RECORD_BYTES:
                raise _damage(f"no object starts at byte {count:,}")
            body = self._file.read(size - _OBJECT_HEAD.size)
            count += len(head) + len(body) + len(self._file.read(size % 4))
            is_cut = len(head) + len(body) < size
            yield self._unpacked(body, is_cut) if kind == _CONTAINER else head + body  # old files have no containers
            if is_cut:
                raise _damage("it ends within a container")
        if count < self._file_bytes:
            raise _damage(f"{count:,} of {self._file_bytes:,} bytes are there")

    @staticmethod
    def _unpacked(container: bytes, is_cut: bool) -> bytes:
        method, packed = container[:2], container[_CONTAINER_HEAD_BYTES:]
        if method == _STORED:
            return packed
        if method != _DEFLATED:
            raise _damage("a container is packed in an unknown way")
        try:
            return inflated(packed, int.from_bytes(container[8:12], "little"), MAX_RECORD_BYTES, is_cut=is_cut)
        except ValueError as error:
            raise _damage(str(error)) from error

    def _parse(self, buffer: bytes) -> tuple[FrameBlock, bytes]:
        """The frames of the whole objects, and what follows those."""
        size = len(buffer) - len(MARGIN)
        starts, ends = _objects(buffer, size)
        for position in np.flatnonzero(starts - np.append(0, ends[:-1]) > _MAX_PADDING).tolist():
            self._tally.note(position, "a damaged object is skipped")
        if len(starts) and ends[-1] > size:
            rest, starts, ends = buffer[starts[-1] : size], starts[:-1], ends[:-1]
        else:
            rest = buffer[max(ends[-1] if len(ends) else 0, size - 2 * _OBJECT_HEAD.size) : size]
        return screened(self._frames(buffer, starts, ends - starts), self._tally), rest

    def _frames(self, buffer: bytes, starts: Array, sizes: Array) -> FrameBlock:
        heads = records_at(buffer, starts, _MIN_HEAD_BYTES)
        kinds, head_bytes = field(heads, 12, "<u4").copy(), field(heads, 4, "<u2").astype(np.intp)
        ticks = field(heads, 24, "<u8").view("<i8")
        in_tens_of_us = field(heads, 16, "<u4") == 1
        time_s = (ticks / np.where(in_tens_of_us, 1e5, 1e9) if in_tens_of_us.any() else ticks / 1e9) + self._start_s
        blocks, places, others = [], [], len(starts)
        for kind in [int(kinds[0])] if len(kinds) and (kinds == kinds[0]).all() else _MIN_BODY_BYTES:
            if kind not in _MIN_BODY_BYTES or not (rows := kinds == kind).any():
                continue
            others -= int(np.count_nonzero(rows))
            whole = (head_bytes >= _MIN_HEAD_BYTES) & (sizes - head_bytes >= _MIN_BODY_BYTES[kind])
            for position in np.flatnonzero(rows & ~whole).tolist():
                self._tally.note(position, "an object is too short for its type")
            places.append(np.flatnonzero(rows & whole))
            at = slice(None) if len(places[-1]) == len(starts) else places[-1]
            bodies = records_at(
                buffer, starts[at] + head_bytes[at], _MIN_BODY_BYTES[kind] + 64 * (kind == _FD_MESSAGE_64)
            )
            blocks.append(_frames_of_kind(kind, time_s[at], bodies, sizes[at], head_bytes[at]))
        self._tally.other_lines += others
        if len(blocks) < 2:
            return blocks[0] if blocks else FrameBlock.zeros(0)
        return FrameBlock.joined(blocks).take(np.argsort(np.concatenate(places), kind="stable"))


def _objects(buffer: bytes, size: int) -> tuple[Array, Array]:
    """Their starts and ends. Mostly they stand back to back at multiples of four bytes, which is quicker to find."""
    places = max(0, size - _OBJECT_HEAD.size + 1)
    words, mark = at_each_byte(buffer, "<u4"), int.from_bytes(_MARK, "little")
    aligned = np.frombuffer(buffer, "<u4", len(buffer) // 4)
    numbers = np.flatnonzero(aligned[: -(-places // 4)] == mark)
    starts = 4 * numbers
    ends = starts + aligned[2:].take(numbers)
    if len(starts) and ends[-1] >= places and starts[0] == 0 and (starts[1:] == ends[:-1]).all():
        sizes = ends - starts
        if sizes.min() >= _OBJECT_HEAD.size and sizes[-1] <= MAX_RECORD_BYTES:
            return starts, ends
    starts = np.flatnonzero(np.frombuffer(buffer, np.uint8, places) == _MARK[0])
    starts = starts[words[starts] == mark]
    sizes = words[starts + 8]
    possible = (sizes >= _OBJECT_HEAD.size) & (sizes <= MAX_RECORD_BYTES)
    starts, ends = starts[possible], (starts + sizes)[possible]
    if (starts[1:] < ends[:-1]).any():  # the mark also stands in some data
        reached = chain(starts, np.append(starts, -1)[np.searchsorted(starts, ends)])
        return starts[reached], ends[reached]
    return starts, ends


def _frames_of_kind(kind: int, time_s: Array, body: Array, sizes: Array, head_bytes: Array) -> FrameBlock:
    bus = body[:, 0].astype(np.uint16) if kind in (_FD_MESSAGE_64, _FD_ERROR_64) else field(body, 0, "<u2")
    if kind in (_ERROR, _FD_ERROR_64):
        nothing = np.zeros(len(body), np.uint32)
        return frames_of(time_s, bus, nothing, flag_column(nothing, False, True, False), nothing, body[:, :0])
    can_id = field(body, 16 if kind == _ERROR_EXT else 4, "<u4")
    if kind == _ERROR_EXT:
        flags, length, data = flag_column(can_id, False, True, False), np.minimum(body[:, 10], 8), body[:, 24:]
    elif kind == _FD_MESSAGE:
        length, data = body[:, 14], body[:, 20:]
        flags = flag_column(can_id >> 31, body[:, 2] & 0x80, False, body[:, 13] & 1 | (length > 8))
    elif kind == _FD_MESSAGE_64:
        length, bits = body[:, 2], field(body, 12, "<u4")
        flags = flag_column(can_id >> 31, bits & 0x10, False, bits & 0x1000 | (length > 8))
        # Fewer bytes may be stored than are valid. CANoe shows the others as zeros.
        stored = np.where(body[:, 35], body[:, 35], sizes) - head_bytes - 40
        data = body[:, 40:] * (np.arange(64) < stored[:, None]) if (stored < length).any() else body[:, 40:]
    else:
        length, data = np.minimum(body[:, 3], 8), body[:, 8:]
        flags = flag_column(can_id >> 31, body[:, 2] & 0x80, False, False)
    return frames_of(time_s, bus, can_id & MAX_EXTENDED_ID, flags, length, data)
