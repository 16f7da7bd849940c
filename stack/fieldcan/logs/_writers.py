"""Writing each format by python-can's writer, and by our own lines where that drops what the format can hold."""

import bisect
import contextlib
import gzip
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import IO, Any, NamedTuple

import can

from fieldcan._support.text import FIRST_DATE_S
from fieldcan.logs._block import (
    ASKED_BYTE,
    BITRATE_SWITCH,
    ERROR,
    ERROR_STATE,
    EXTENDED,
    FD,
    FD_LENGTHS,
    REMOTE,
    SENT,
    FrameBlock,
)
from fieldcan.logs.binary._mf4_writer import writing_mf4
from fieldcan.logs.text._candump import candump_line
from fieldcan.logs.text._trc import FD_TYPES

Write = Callable[[FrameBlock], None]


class Target(NamedTuple):
    """`numbers` count from 0 as python-can's do. They and `names` are by the log's channel, and may grow."""

    path: Path
    is_packed: bool
    start_s: float
    names: Sequence[str]
    numbers: Sequence[int]

    @property
    def origin_s(self) -> float:
        """What the file's times count from. Its header has milliseconds."""
        return math.floor(self.start_s * 1000) / 1000 if self.start_s >= FIRST_DATE_S else min(self.start_s, 0.0)

    def text_file(self) -> IO[str]:
        if self.is_packed:
            return gzip.open(self.path, "wt", 6, "utf-8", newline="\n")
        return self.path.open("w", encoding="utf-8", newline="\n")


def _by_python_can(writer: Any, target: Target) -> Write:
    def write(block: FrameBlock) -> None:
        for time_s, channel, can_id, flags, data, marks in block.rows():
            kinds = flags & EXTENDED != 0, flags & REMOTE != 0, flags & ERROR != 0
            length, fd = len(data) or marks // ASKED_BYTE, flags & FD != 0
            more = not marks & SENT, marks & BITRATE_SWITCH != 0, marks & ERROR_STATE != 0
            writer.on_message_received(
                can.Message(time_s, can_id, *kinds, target.numbers[channel], length, data, fd, *more)
            )

    return write


@contextlib.contextmanager
def candump(target: Target) -> Iterator[Write]:
    """python-can's would drop the kind of an error and the length that a remote frame asks for."""
    with target.text_file() as file:
        yield lambda block: file.writelines([candump_line(row, target.names[row.channel]) for row in block.rows()])


@contextlib.contextmanager
def asc(target: Target) -> Iterator[Write]:
    date = datetime.fromtimestamp(max(target.origin_s, 86_400))  # Windows knows no local time before 1970

    class Writer(can.ASCWriter):
        # It would put today's date at the top, and write 5 ms as .5 s.
        FORMAT_DATE = f"{date:%a %b %d %H:%M:%S}.{round(date.microsecond / 1000):03} {date:%Y}"

    with target.text_file() as file, Writer(file) as writer:  # type: ignore[arg-type]
        file.write(f"Begin Triggerblock {Writer.FORMAT_DATE}\n   0.000000 Start of measurement\n")
        writer.header_written, writer.started = True, target.origin_s
        yield _by_python_can(writer, target)


@contextlib.contextmanager
def blf(target: Target) -> Iterator[Write]:
    with can.BLFWriter(target.path) as writer:
        writer.start_timestamp = target.origin_s
        yield _by_python_can(writer, target)


@contextlib.contextmanager
def csv(target: Target) -> Iterator[Write]:
    with can.CSVWriter(target.text_file()) as writer:  # type: ignore[arg-type]
        yield _by_python_can(writer, target)


@contextlib.contextmanager
def trc(target: Target) -> Iterator[Write]:
    """python-can's would leave out remote, error and FD frames."""

    def write(block: FrameBlock) -> None:
        for time_s, channel, can_id, flags, data, marks in block.rows():
            kind, identifier = "DT", f"{can_id:08X}" if flags & EXTENDED else f"{can_id:04X}"
            if flags & ERROR:
                kind, identifier, data = "ER", "-", bytes([8, 0, 0, 0, 0])  # "other error"
            elif flags & (FD | REMOTE):
                kind = "RR" if flags & REMOTE else FD_TYPES[marks // BITRATE_SWITCH & 3].decode()
            writer.msgnr += 1
            head = f"{writer.msgnr:7} {(time_s - target.origin_s) * 1000:13.3f} {kind} {target.numbers[channel] + 1:2}"
            code = bisect.bisect_left(FD_LENGTHS, len(data)) or marks // ASKED_BYTE
            content = data.ljust(FD_LENGTHS[code] * bool(data), b"\0").hex(" ").upper()
            writer.log_event(f"{head} {identifier:>8} {'Tx' if marks & SENT else 'Rx'} -  {code:<4} {content}", 0)

    with can.TRCWriter(target.text_file()) as writer:  # type: ignore[arg-type]
        writer.filepath = ""  # of the scratch file
        writer.write_header(max(target.origin_s, 0))
        yield write


def opened(suffix: str, target: Target) -> contextlib.AbstractContextManager[Write]:
    if suffix == ".mf4":
        return writing_mf4(target.path, target.origin_s, target.numbers)
    return {".log": candump, ".asc": asc, ".blf": blf, ".trc": trc, ".csv": csv}[suffix](target)
