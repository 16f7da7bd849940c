"""A log as the series of each message, and of each page of a multiplexed one."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fieldcan.fields._field import Field, Numbers, Records
from fieldcan.fields._layout import Layout
from fieldcan.fields._series import Series
from fieldcan.fields._structure import MAX_PAGES, find_multiplexer
from fieldcan.j1939._identifier import TRANSPORT_PGNS, Message, is_pdu2, parse_identifier
from fieldcan.j1939.transport._reassembly import Reassembler
from fieldcan.logs._block import ASSEMBLED, ERROR, EXTENDED, FD, REMOTE, FrameBlock, Row, matrix_of
from fieldcan.logs._log import Log

MAX_FRAMES = 5_000_000
MAX_MESSAGES = 2_000
MAX_MESSAGE_BYTES = 256
LAYOUT_RECORDS = 8_000


class Identity(NamedTuple):
    can_id: int
    is_extended: bool
    is_fd: bool
    channel: str

    def __str__(self) -> str:
        return f"0x{self.can_id:0{8 if self.is_extended else 3}X}"


@dataclass(eq=False)
class Stream(Series):
    """All frames of a message, or those in which the `multiplexer` has the value `page`."""

    identity: Identity
    size: int
    """Of the message, whose pages may be shorter."""
    multiplexer: Field | None = None
    page: int | None = None
    pages: tuple[int, ...] = ()

    @property
    def barred(self) -> frozenset[int]:
        return frozenset(self.multiplexer.bits if self.multiplexer and self.page is not None else ())

    @property
    def big_endian_bits(self) -> float:
        return 3 if self.identity.is_extended else 0.5  # J1939 is little-endian

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.excerpt(LAYOUT_RECORDS), self.barred, self.big_endian_bits)


def read_streams(log: Log, source: int | None) -> tuple[list[Stream], list[str]]:
    """With times from the first frame on, and notes on what was left aside. Long J1939 messages are put together."""
    pieces: dict[tuple[int, int, int], list[FrameBlock]] = defaultdict(list)
    long: dict[tuple[int, int, int], list[Row]] = defaultdict(list)
    reassemblers: dict[int, Reassembler] = defaultdict(Reassembler)
    count, notes, start_s = 0, [], None
    for block in log.blocks():
        start_s = float(block.time_s[0]) if start_s is None else start_s
        block.time_s = np.nan_to_num(block.time_s - start_s) if log.timed else np.arange(len(block)) + float(count)
        is_extended = block.flags & EXTENDED > 0
        is_packet = is_extended & np.isin(block.can_id >> 8 & 0x3FF00, list(TRANSPORT_PGNS))
        is_whole, is_data = block.flags & ASSEMBLED > 0, block.flags & (REMOTE | ERROR) == 0
        for row in block.take(np.flatnonzero(is_data & (is_packet | is_whole))).rows():
            for each in _assembled(row, reassemblers[row.channel]):
                if source in (None, each.can_id & 0xFF) and len(each.data) <= MAX_MESSAGE_BYTES:
                    long[each.channel, each.can_id, 1].append(each)
        wanted = is_data & ~is_packet & ~is_whole & (block.length > 0)
        wanted &= source is None or is_extended & (block.can_id & 0xFF == source)
        block = block.take(np.flatnonzero(wanted))
        keys = block.channel.astype(np.int64) << 32 | block.can_id.astype(np.int64) << 1 | block.flags & EXTENDED
        order = np.argsort(keys, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else ():
            key = int(block.channel[rows[0]]), int(block.can_id[rows[0]]), int(block.flags[rows[0]] & EXTENDED)
            if key in pieces or len(pieces) < 10 * MAX_MESSAGES:
                pieces[key].append(block.take(rows))
        if (count := count + len(block)) >= MAX_FRAMES:
            notes.append(f"Only the first {count:,} frames were read, which is the limit.")
            break
    busiest = sorted(pieces, key=lambda key: -sum(map(len, pieces[key])))
    notes += [f"Only the {MAX_MESSAGES:,} most frequent identifiers were searched."] * (len(busiest) > MAX_MESSAGES)
    streams: list[Stream] = []
    for key in sorted({*busiest[:MAX_MESSAGES], *list(long)[:MAX_MESSAGES]}):
        if rows_of_long := long.get(key):
            payloads, is_fd = [row.data for row in rows_of_long], False
            times_s, lengths = np.array([row.time_s for row in rows_of_long]), np.array(list(map(len, payloads)))
            data = matrix_of(payloads, int(lengths.max()))
        else:
            block = FrameBlock.joined(pieces.pop(key))
            times_s, lengths, data, is_fd = block.time_s, block.length, block.data, bool((block.flags & FD).any())
        order = np.argsort(times_s, kind="stable")
        identity = Identity(key[1], bool(key[2]), is_fd, log.channels[key[0]])
        streams += _streams_of(identity, times_s[order], lengths[order], data[order, : lengths.max()])
    return streams, notes


def _assembled(row: Row, reassembler: Reassembler) -> Iterator[Row]:
    if row.flags & ASSEMBLED:
        yield row
        return
    for each in reassembler.feed(row.can_id, row.data, row.time_s):
        if isinstance(each, Message):
            group = each.pgn if is_pdu2(each.pgn) else each.pgn | each.destination
            can_id = parse_identifier(row.can_id).priority << 26 | group << 8 | each.source
            yield row._replace(can_id=can_id, data=each.data)


def _streams_of(identity: Identity, times_s: Numbers, lengths: Records, data: Records) -> Iterator[Stream]:
    multiplexer = find_multiplexer(data) if len(data) >= 8 else None
    pages = multiplexer.read(data) if multiplexer else np.zeros(0)
    values, counts = np.unique(pages, return_counts=True)
    known = tuple(map(int, values))
    for page in (None, *sorted(map(int, values[np.argsort(-counts)][:MAX_PAGES]))):
        rows = np.arange(len(data)) if page is None else np.flatnonzero(pages == page)
        size = int(np.bincount(lengths[rows]).argmax())
        rows = rows[lengths[rows] >= size]
        yield Stream(times_s[rows], data[rows, :size], identity, data.shape[1], multiplexer, page, known)
