"""Sending a log's frames with its timing."""

import itertools
import math
import pickle
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from fieldcan._errors import FileFormatError, LinkError
from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan.logs._block import ASKED_BYTE, ASSEMBLED, ERROR, FD, FrameBlock, frame_of
from fieldcan.logs._clock import Clock
from fieldcan.logs._log import Log, MergedLog
from fieldcan.logs._selection import Selection

if TYPE_CHECKING:
    from fieldcan.link._link import Link

UNTIMED_GAP_S = 0.001
_SPOOLED_ROWS, _ROWS_AT_ONCE = 4096, 32  # few, so that fetching the next ones delays no frame
_SPIN_S = 0.0003  # a sleep may end this much late
_MAX_QUEUED_FRAMES = 16


class Replay(Closing):
    """A log's frames, ready to be sent. The log is read to its end first, into a temporary file; use it in `with`.

    Pauses longer than `max_gap_s` are cut to it. Raises `FileFormatError` if no frame is selected, or if they are of
    several channels and the selection does not name those: one bus's frames may mean something else on another.
    """

    def __init__(self, log: Log, selection: Selection | None = None, *, max_gap_s: float = math.inf) -> None:
        if not max_gap_s >= 0:
            raise ValueError("max_gap_s cannot be negative")
        self.frames = self.fd_frames = self.skipped = 0
        """`skipped` are error frames and the messages that a logger has put together, which cannot be sent."""
        self.duration_s = 0.0
        self.sent = 0
        """How many the last `send` has sent so far."""
        self.worst_delay_s = 0.0
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            self.channels = self._fill(log, selection or Selection(), max_gap_s)
        except BaseException:
            self.close()
            raise

    def _fill(self, log: Log, selection: Selection, max_gap_s: float) -> list[str]:
        merged, clock, latest_s, used = MergedLog(log, selection), Clock(), 0.0, set[int]()
        for whole in merged.blocks(_SPOOLED_ROWS):
            block = whole.take(np.flatnonzero(whole.flags & (ERROR | ASSEMBLED) == 0))
            self.skipped += len(whole) - len(block)
            if not len(block):
                continue
            gaps_s = np.full(len(block), UNTIMED_GAP_S)
            if log.timed:
                elapsed_s = np.maximum.accumulate(np.maximum(clock.elapsed_s(block.time_s), latest_s))
                gaps_s, latest_s = np.diff(elapsed_s, prepend=latest_s), elapsed_s[-1]
            block.time_s = self.duration_s + np.cumsum(np.minimum(gaps_s, max_gap_s))
            self.duration_s, self.frames = float(block.time_s[-1]), self.frames + len(block)
            self.fd_frames += int(np.count_nonzero(block.flags & FD))
            used.update(np.unique(block.channel).tolist())
            pickle.dump(block, self._spool)
        channels = [log.channels[number] for number in sorted(used)]
        if not channels:
            raise merged.nothing_selected("there is nothing to send")
        if len(channels) > 1 and not selection.channels:
            raise FileFormatError(f"{log.name}: has the channels {', '.join(channels)}; choose with --log-channel")
        return channels

    def _timed_frames(self) -> Iterator[Frame]:
        self._spool.seek(0)
        left = self.frames
        while left:
            block: FrameBlock = pickle.load(self._spool)  # our own, in a file without a name
            left -= len(block)
            for start in range(0, len(block), _ROWS_AT_ONCE):
                for row in block.part(slice(start, start + _ROWS_AT_ONCE)).rows():
                    yield frame_of(
                        row._replace(data=bytes(row.marks // ASKED_BYTE)) if row.marks >= ASKED_BYTE else row
                    )

    def send(
        self,
        link: "Link",
        *,
        speed: float = 1.0,
        loops: int | None = 1,
        on_progress: Callable[[], object] = lambda: None,
    ) -> None:
        """Send them `loops` times, or for ever with None, `speed` times as fast as they were logged. This blocks.

        Each is due at its time since the start, so a late one delays no other. `on_progress` is called in pauses.
        Raises `LinkError` if the link goes down or does not get rid of its frames.
        """
        if not speed > 0 or (loops is not None and loops < 1):
            raise ValueError("speed must be above 0, and loops at least 1")
        round_s = self.duration_s + (self.duration_s / (self.frames - 1) if self.duration_s else UNTIMED_GAP_S)
        port, unsent = link.tap(), link.counters()["unsent"]
        self.sent, self.worst_delay_s, start_s = 0, 0.0, math.nan
        try:
            for turn in itertools.islice(itertools.count(), loops):
                for frame in self._timed_frames():
                    start_s = start_s if self.sent else time.perf_counter()
                    due_s = start_s + (turn * round_s + frame.timestamp_s) / speed
                    while (left_s := due_s - time.perf_counter()) > 0:
                        if left_s > 2 * _SPIN_S:
                            on_progress()
                        time.sleep(min(max(due_s - time.perf_counter() - _SPIN_S, 0), 1.0))
                    if link.queued_frames > _MAX_QUEUED_FRAMES:
                        _drain(link, _MAX_QUEUED_FRAMES, unsent)
                    port.send(frame)
                    self.sent += 1
                    self.worst_delay_s = max(self.worst_delay_s, -left_s)
            _drain(link, 0, unsent)
        finally:
            port.close()

    def close(self) -> None:
        """Delete the temporary file."""
        self._spool.close()


def _drain(link: "Link", frames: int, unsent_before: int) -> None:
    """The link gives up a frame after a second, so this ends."""
    while link.queued_frames > frames:
        time.sleep(0.001)
    if link.counters()["unsent"] > unsent_before:
        raise LinkError(f"CAN link {link.name} could not send all frames; is another node there to acknowledge them?")
