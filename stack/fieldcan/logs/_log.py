"""A log: one or many files of any format, which is told by the content."""

import contextlib
import importlib
import itertools
import logging
import math
import os
from collections.abc import Callable, Generator, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from fieldcan._errors import FileFormatError
from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan._support.files import note_input
from fieldcan._support.text import printable
from fieldcan.logs._block import FrameBlock, frame_of
from fieldcan.logs._clock import STEP_BACK_S
from fieldcan.logs._files import MAX_FILES, Content, File, Finder, in_natural_order
from fieldcan.logs._merging import merged
from fieldcan.logs._reader import DamageError, NoLogError, Reader, Tally, UnreadableLine
from fieldcan.logs._selection import FrameFilter, Selection, check_window

BLOCK_FRAMES = 120_000
_FIRST_UNIX_TIME_S = 1e8
_NAMED_SKIPS = 3
_DOUBLED = "some frames come twice; is one of the files a copy or a cut of another?"
# By their first bytes; each module is imported only for a file of its own.
_READERS = {
    (b"LOGG",): "binary._blf.BlfReader",
    (b"MDF  ", b"UnFinMF "): "binary._mf4.Mf4Reader",
    (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d"): "binary._pcap.PcapReader",
    (b"\n\r\r\n",): "binary._pcap.PcapngReader",
    (b"SQLite format 3",): "binary._sqlite.SqliteReader",
    (b"",): "text._text.TextReader",
}

_log = logging.getLogger(__name__)


def _reader_of(content: Content, tally: Tally) -> Reader:
    name = next(name for magics, name in _READERS.items() if content.magic.startswith(magics))
    module, _, kind = name.rpartition(".")
    reader: Reader = getattr(importlib.import_module(f"{__package__}.{module}"), kind)(content, tally)
    return reader


class _Glance(NamedTuple):
    """What the start of a file shows."""

    file: File
    format: str
    timed: bool
    bitrate: int | None
    first_channel: int
    origin_s: float
    start_s: float

    @classmethod
    def of(cls, file: File, reader: Reader, start_s: float = math.nan) -> "_Glance":
        about = reader.format, reader.timed, reader.bitrate, reader.first_channel, reader.origin_s
        return cls(file, *about, start_s + reader.origin_s)


class Log(Closing):
    """A log that is read once, from files, folders, archives or standard input (`-`).

    Iterating gives (channel, `Frame`) pairs. The counts are complete when the log has been read to its end.
    Raises `FileFormatError` if a file cannot be opened or is no CAN log.
    """

    def __init__(self, path: str | os.PathLike[str], *more: str | os.PathLike[str]) -> None:
        self.name = "standard input" if str(path) == "-" else str(path)
        self.name += f" and {len(more)} more" if more else ""
        self.on_progress: Callable[[int], None] = lambda _: None
        """Is told how many of `size_bytes` are read."""
        self._tally = Tally()
        self.channels = self._tally.channels.names
        self._cleanup = contextlib.ExitStack()
        self._is_closed = False
        self._opened: tuple[Content, Reader] | None = None
        try:
            glances = self._survey([str(each) for each in (path, *more)])
        except BaseException:
            self.close()
            raise
        self._glanced = glances
        self.files = [glance.file.name for glance in glances]
        """In the order in which they are read."""
        for name in self.files:
            note_input(name)
        self.format = " and ".join(dict.fromkeys(glance.format for glance in glances))
        self.timed = glances[0].timed
        self.bitrate = glances[0].bitrate if len({glance.bitrate for glance in glances}) == 1 else None
        """What the log's header says, if it does."""
        self.origin_s = glances[0].origin_s
        """The Unix time of an ASC file's time 0, by its header. For other formats it is 0."""
        self.size_bytes = sum(glance.file.size_bytes or 0 for glance in glances) or None
        self._unread = self._cleanup.enter_context(contextlib.closing(self._whole_blocks()))

    @property
    def frames(self) -> int:
        """How many were read so far."""
        return self._tally.frames

    @property
    def other_lines(self) -> int:
        """Lines or records that are in order but hold no frame."""
        return self._tally.other_lines

    @property
    def unreadable_lines(self) -> int:
        """Lines or records that could not be read."""
        return self._tally.unreadable_lines

    @property
    def unreadable(self) -> list[UnreadableLine]:
        """The first 100 of those, each with `line`, `reason` and `text`."""
        return self._tally.unreadable

    def close(self) -> None:
        """Close its files, and delete temporary copies."""
        self._is_closed = True
        self._cleanup.close()

    def __iter__(self) -> Iterator[tuple[str, Frame]]:
        for block in self.blocks():
            for row in block.rows():
                yield self.channels[row.channel], frame_of(row)

    def blocks(self, size: int = BLOCK_FRAMES) -> Iterator[FrameBlock]:
        """Blocks of up to about `size` frames, or what there is when a pipe runs dry."""
        for block in self._unread:
            self.on_progress(self._tally.bytes_read)
            yield from block.split(round(len(block) / size) or 1)
        if self._is_closed:
            raise ValueError(f"{self.name} is closed; read it within its with block")

    def _dated_blocks(self) -> Iterator[FrameBlock]:
        """With the files merged by time, which includes an ASC file's date."""

        def of_file(glance: _Glance) -> Iterator[FrameBlock]:
            for part, _ in self._parts_of(glance.file):
                part.time_s = part.time_s + glance.origin_s
                yield part

        if not self.timed:
            return (part for glance in self._glanced for part in of_file(glance))
        return merged([(glance.start_s, of_file(glance)) for glance in self._glanced])

    def _survey(self, paths: list[str]) -> list[_Glance]:
        finder = Finder(self._cleanup)
        files = list(itertools.islice((file for path in paths for file in finder.files(path)), MAX_FILES + 1))
        if len(files) > MAX_FILES:
            raise FileFormatError(f"{self.name}: more than the limit of {MAX_FILES:,} files; name fewer")
        if len(files) != 1:
            return self._in_order(self._glances(files))
        try:
            content = Content(files[0], self._tally, self._cleanup)
            reader = _reader_of(content, self._tally)
        except (NoLogError, DamageError) as error:
            raise FileFormatError(printable(f"{files[0].name}: {error}")) from error
        self._opened = content, reader
        return [_Glance.of(files[0], reader)]

    def _glances(self, files: list[File]) -> list[_Glance]:
        """Loggers leave settings and empty files beside their logs. Those are skipped, unless the user named them."""
        glances, skipped = [], []
        for file in files:
            if file.is_named and not file.is_plain:
                raise FileFormatError(f"{file.name}: a pipe cannot be one of several logs; save it to a file")
            try:
                with contextlib.ExitStack() as cleanup:
                    reader = _reader_of(Content(file, tally := Tally(), cleanup), tally)
                    times_s = (float(part.time_s[0]) for part in reader.parts() if len(part))
                    glances.append(_Glance.of(file, reader, next(times_s, math.inf)))
            except NoLogError as error:
                if file.is_named and file.size_bytes:
                    raise FileFormatError(printable(f"{file.name}: {error}")) from error
                skipped.append(printable(f"{file.name}: {str(error).partition(';')[0]}"))
            except DamageError as error:
                note_input(file.name)
                self._tally.note(0, f"{file.name}: {error}")
        if not glances:
            cause = next(itertools.chain((each.reason for each in self.unreadable), skipped), "it has no files")
            raise FileFormatError(f"{self.name}: holds no readable CAN log ({cause})")
        for text in skipped[:_NAMED_SKIPS]:
            _log.warning("skipped %s", text)
        if len(skipped) > _NAMED_SKIPS:
            _log.warning("skipped %d more files that are no CAN logs", len(skipped) - _NAMED_SKIPS)
        return glances

    @staticmethod
    def _in_order(glances: list[_Glance]) -> list[_Glance]:
        """By the time of the first frame, if all files have dates. Seconds since some start say nothing of order."""
        if odd := next((glance for glance in glances if glance.timed != glances[0].timed), None):
            names = printable(f"{glances[0].file.name} and {odd.file.name}")
            raise FileFormatError(f"{names}: only one of them has time stamps; read them apart")
        if all(glance.start_s >= _FIRST_UNIX_TIME_S for glance in glances):
            return sorted(glances, key=lambda glance: (glance.start_s, in_natural_order(glance.file.name)))
        return glances

    def _whole_blocks(self) -> Generator[FrameBlock, None, None]:
        count = 0
        parts: list[FrameBlock] = []
        for part, is_starved in self._parts():
            parts.append(part)
            if is_starved or (count := count + len(part)) >= BLOCK_FRAMES:
                yield FrameBlock.joined(parts)
                parts, count = [], 0
        if parts:
            yield FrameBlock.joined(parts)

    def _parts(self) -> Iterator[tuple[FrameBlock, bool]]:
        latest_s, is_told = -math.inf, False
        for glance in self._glanced:
            if _FIRST_UNIX_TIME_S <= glance.start_s < latest_s - STEP_BACK_S and not is_told:
                is_told = True
                _log.warning(
                    "%s overlaps the file before it; leave out a copy, or merge them with convert", glance.file.name
                )
            for part, is_starved in self._parts_of(glance.file):
                latest_s = part.time_s[-1] + glance.origin_s
                yield part, is_starved

    def _parts_of(self, file: File) -> Iterator[tuple[FrameBlock, bool]]:
        """Each with whether the pipe has run dry. Other files may be read between two of them."""
        tally, has_frames = self._tally, False
        tally.lines_read, tally.prefix = 0, "" if self._opened else f"{file.name}: "
        try:
            with contextlib.ExitStack() as cleanup:
                content = self._opened[0] if self._opened else Content(file, tally, cleanup)
                for part in (self._opened[1] if self._opened else _reader_of(content, tally)).parts():
                    if len(part):
                        has_frames, place = True, (tally.lines_read, tally.prefix)
                        tally.frames += len(part)
                        yield part, content.is_starved
                        tally.lines_read, tally.prefix = place
        except (NoLogError, DamageError) as error:
            if self._opened and not has_frames:
                raise FileFormatError(printable(f"{file.name}: {error}")) from error
            tally.note(0, str(error))


def _has_doubles(block: FrameBlock) -> bool:
    same = [column[1:] == column[:-1] for column in (block.time_s, block.channel, block.can_id)]
    return bool(np.any(np.logical_and.reduce(same) & (block.data[1:] == block.data[:-1]).all(axis=1)))


class MergedLog:
    """A log's files merged by time and filtered, for writing or sending. It is no public part of `Log`."""

    def __init__(self, log: Log, selection: Selection) -> None:
        check_window(selection, log.name, log.timed)
        self._log, self._selection = log, selection
        glances, self._tally, self._blocks = log._glanced, log._tally, log._dated_blocks()  # noqa: SLF001
        self.first_channel = max(glance.first_channel for glance in glances)
        undated = [glance.file.name for glance in glances if glance.start_s < _FIRST_UNIX_TIME_S]
        self.remarks = [f"{name} has no date, so it is merged by its own times" for name in undated[:_NAMED_SKIPS]]
        self._first_s = self._last_s = math.nan

    def blocks(self, size: int) -> Iterator[FrameBlock]:
        """None is empty."""
        log, passes = self._log, FrameFilter(self._selection, self._log.channels)
        for block in self._blocks:
            log.on_progress(self._tally.bytes_read)
            self._first_s = block.time_s[0] if math.isnan(self._first_s) else self._first_s
            self._last_s = block.time_s[-1]
            if len(log.files) > 1 and _DOUBLED not in self.remarks and _has_doubles(block):
                self.remarks.append(_DOUBLED)
            if len(kept := block.take(np.flatnonzero(passes(block)))):
                yield from kept.split(-(-len(kept) // size))

    def nothing_selected(self, consequence: str) -> FileFormatError:
        log, cause = self._log, "it has no frames"
        if log.frames:
            span = ""
            if log.timed:
                span = f" over {self._last_s - self._first_s:.3f} s, without a date"
            if _FIRST_UNIX_TIME_S <= self._first_s < 1e10:
                span = span.replace("without a date", f"from {datetime.fromtimestamp(self._first_s, UTC):%F %T} UTC")
            cause = f"the filters leave none of its {log.frames:,} frames (on {', '.join(log.channels)}{span})"
        return FileFormatError(f"{log.name}: {cause}, so {consequence}")
