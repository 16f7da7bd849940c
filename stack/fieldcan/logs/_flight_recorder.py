"""Recording for days: a ring of candump files, of which those around an incident are kept longer."""

import contextlib
import errno
import logging
import math
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from fieldcan._errors import FileFormatError
from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan._support.trouble import Trouble
from fieldcan.logs._recording import Recording, check_name

MAX_WAITING_FRAMES = 500_000
_WRITE_EVERY_S = 0.1
_SYNC_EVERY_S = 2.0
_FRAMES_AT_ONCE = 2000
_LONGEST_LINE_BYTES = 200
_DEFAULT_RING_BYTES = 1_000_000_000
_FEWEST_FILES = 2
_TOLD_WITHIN_S = 15.0
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)

_log = logging.getLogger(__name__)


class _Part(NamedTuple):
    path: Path
    number: int
    incident: int = 0
    closed_s: float = -math.inf


class _Incident(NamedTuple):
    number: int
    end_s: float


class FlightRecorder(Closing):
    """Records to `bus-000001.log`, `bus-000002.log`, ... for the path `bus.log`, on a thread of its own.

    Each file has about `rotate_bytes`, and the newest `keep` stay, those of earlier runs included; by default as many
    as make 1 GB. On a full disk the oldest go sooner. What still cannot be written waits, up to 500,000 frames.

    With `keep_incidents`, `mark` keeps the files from `before_s` before to `after_s` after it out of the ring, as
    `bus-000007-finding1.log`. Once they are whole, `on_incident` gets them and a path for their report, on another
    thread. The newest `keep_incidents` stay. Raises `FileFormatError` if the first file cannot be made.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        channel: str,
        rotate_bytes: int,
        keep: int | None = None,
        *,
        keep_incidents: int = 0,
        before_s: float = 60.0,
        after_s: float = 30.0,
        on_incident: Callable[[Sequence[Path], Path], object] = lambda *_: None,
    ) -> None:
        if rotate_bytes < 1 or (keep is not None and keep < 1) or min(keep_incidents, before_s, after_s) < 0:
            raise ValueError("rotate_bytes and keep must be at least 1, and no time or count can be negative")
        check_name(path := Path(path))
        self.keep = keep or max(_DEFAULT_RING_BYTES // max(rotate_bytes, 100_000), _FEWEST_FILES)
        self.frames = self.lost = 0
        """Frames that were written, and those for which there was no room."""
        self._ending = "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:])
        self._folder, self._stem = path.parent, path.name.removesuffix(self._ending)
        self._channel, self._rotate_bytes, self._on_incident = channel, rotate_bytes, on_incident
        self._keep_incidents, self._before_s, self._after_s = keep_incidents, before_s, after_s
        self._parts = sorted(self._earlier_parts(), key=lambda part: part.number)
        self._last_incident = max((part.incident for part in self._parts), default=0)
        self._waiting: deque[Frame] = deque()
        self._marks: deque[float] = deque()
        self._incident: _Incident | None = None
        self._context: list[Path] = []
        """The files before the open incident's mark. Some may be an earlier incident's."""
        self._trouble = Trouble(_log, "the recording goes on")
        self._was_full = False
        self._recording: Recording | None = None
        self._open()
        self._closing = threading.Event()
        self._reporters: list[threading.Thread] = []
        self._writer = threading.Thread(target=self._write_forever, name="recorder", daemon=True)
        self._writer.start()

    @property
    def path(self) -> Path:
        """The newest file."""
        return self._parts[-1].path

    @property
    def is_stuck(self) -> bool:
        """Whether frames wait because the disk takes none."""
        return self._trouble.present

    def write(self, frames: Sequence[Frame]) -> None:
        """Hand frames over, without blocking."""
        room = max(MAX_WAITING_FRAMES - len(self._waiting), 0)
        self._waiting.extend(frames[:room])
        self.lost += len(frames[room:])

    def mark(self, ago_s: float = 0.0) -> None:
        """Something happened so long ago. A mark within an incident's time after belongs to that incident."""
        if self._keep_incidents:
            self._marks.append(time.monotonic() - ago_s)

    def close(self) -> None:
        """Write what waits, and finish an open incident."""
        self._closing.set()
        self._writer.join()
        for reporter in self._reporters:
            reporter.join()

    def _earlier_parts(self) -> list[_Part]:
        name = re.compile(
            rf"{re.escape(self._stem)}-([0-9]{{6,12}})(?:-finding([0-9]{{1,9}}))?{re.escape(self._ending)}"
        )
        try:
            matches = filter(None, map(name.fullmatch, os.listdir(self._folder)))
        except OSError as error:
            raise FileFormatError(f"{self._folder}: cannot write there: {error.strerror}") from error
        return [_Part(self._folder / match[0], int(match[1]), int(match[2] or 0)) for match in matches]

    def _path(self, number: int, incident: int) -> Path:
        return self._folder / f"{self._stem}-{number:06}{f'-finding{incident}' * bool(incident)}{self._ending}"

    def _report_path(self, incident: int) -> Path:
        return self._folder / f"{self._stem}-finding{incident}.html"

    def _open(self) -> Recording:
        number = self._parts[-1].number + 1 if self._parts else 1
        incident = self._incident.number if self._incident else 0
        while (path := self._path(number, incident)).exists():
            number += 1
        self._recording = Recording(path, self._channel)
        self._parts.append(_Part(path, number, incident, math.inf))
        self._prune()
        return self._recording

    def _end_file(self) -> None:
        if (recording := self._recording) is not None:
            self._recording = None
            recording.close()
            self._parts[-1] = self._parts[-1]._replace(closed_s=time.monotonic())
            if not recording.size_bytes and len(self._parts) > 1:
                self._delete([self._parts[-1]])

    def _prune(self) -> None:
        # What an incident may still need stays, though the ring is then longer.
        spared_since_s = time.monotonic() - self._before_s - _TOLD_WITHIN_S if self._keep_incidents else math.inf
        ring = [part for part in self._parts if not part.incident]
        self._delete([part for part in ring[: -self.keep] if part.closed_s < spared_since_s])
        incidents = sorted({part.incident for part in self._parts if part.incident})
        for incident in incidents[: -self._keep_incidents] if self._keep_incidents else ():
            self._delete([part for part in self._parts if part.incident == incident])
            with contextlib.suppress(OSError):
                self._report_path(incident).unlink()

    def _delete(self, parts: list[_Part]) -> bool:
        """One that is in use, as Windows refuses it, is tried again at the next change of file."""
        count = len(self._parts)
        for part in parts:
            with contextlib.suppress(OSError):
                part.path.unlink(missing_ok=True)
                self._parts.remove(part)
        return len(self._parts) < count

    def _write_forever(self) -> None:
        synced_s, is_last = time.monotonic(), False
        while not is_last:
            is_last = self._closing.wait(_WRITE_EVERY_S)
            self._write_waiting()
            while self._marks:
                self._begin_incident(self._marks.popleft())
            now_s = time.monotonic()
            if self._incident and (is_last or now_s >= self._incident.end_s):
                self._end_incident(self._incident)
            if self._recording and now_s > synced_s + _SYNC_EVERY_S:  # a power cut then costs no more than that
                self._recording.sync()
                synced_s = now_s
            self._trouble.poll(now_s)
        self.lost += len(self._waiting)
        if self.lost:
            _log.warning("%d frames could not be recorded", self.lost)
        self._end_file()

    def _write_waiting(self) -> None:
        left = len(self._waiting)
        while left:
            frames: list[Frame] = []
            try:
                recording = self._recording or self._open()
                room = max((self._rotate_bytes - recording.size_bytes) // _LONGEST_LINE_BYTES, 1)
                frames = [self._waiting.popleft() for _ in range(min(left, room, _FRAMES_AT_ONCE))]
                recording.write(frames)
            except FileFormatError as error:
                self._waiting.extendleft(reversed(frames))
                if not self._make_room(error):
                    return
                continue
            self.frames, left = self.frames + len(frames), left - len(frames)
            self._trouble.end(time.monotonic())
            if recording.size_bytes + _LONGEST_LINE_BYTES > self._rotate_bytes:
                self._end_file()

    def _make_room(self, error: FileFormatError) -> bool:
        """Only a full disk is mended by deleting. After any fault, the next try is with a new file."""
        cause = error.__cause__
        self._end_file()
        ring = [part for part in self._parts if not part.incident]
        if isinstance(cause, OSError) and cause.errno in _DISK_FULL and self._delete(ring[:-1][:1]):
            if not self._was_full:
                _log.warning("the disk is full, so the ring holds only about %d files", len(ring) - 1)
            self._was_full = True
            return True
        reason = cause.strerror if isinstance(cause, OSError) else error
        self._trouble.begin(f"cannot record in {self._folder}: {reason}; trying on", time.monotonic())
        return False

    def _begin_incident(self, began_s: float) -> None:
        if self._incident is not None:
            return
        self._end_file()  # Windows renames no open file
        self._last_incident += 1
        self._incident = _Incident(self._last_incident, max(began_s + self._after_s, time.monotonic()))
        self._context = []
        for place, part in enumerate(self._parts):
            if part.closed_s < began_s - self._before_s:
                continue
            if not part.incident:
                with contextlib.suppress(OSError):  # in use; it is spared all the same
                    part = part._replace(path=part.path.rename(self._path(part.number, self._last_incident)))
                self._parts[place] = part = part._replace(incident=self._last_incident)
            self._context.append(part.path)
        self._prune()

    def _end_incident(self, incident: _Incident) -> None:
        self._end_file()
        self._incident = None
        files = [part.path for part in self._parts if part.incident == incident.number or part.path in self._context]
        if not files:
            return
        arguments = files, self._report_path(incident.number)
        self._reporters = [reporter for reporter in self._reporters if reporter.is_alive()]
        self._reporters.append(threading.Thread(target=self._on_incident, args=arguments, name="report"))
        self._reporters[-1].start()
