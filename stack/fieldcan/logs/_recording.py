"""Recording frames as a candump log, which can-utils, python-can and Wireshark read too."""

import contextlib
import gzip
import os
import re
from collections.abc import Sequence
from pathlib import Path

from fieldcan._errors import FileFormatError
from fieldcan._frame import Frame
from fieldcan._support.closing import Closing
from fieldcan.logs._block import row_of
from fieldcan.logs.text._candump import candump_line

_OTHER_FORMATS = (".asc", ".blf", ".trc", ".csv", ".mf4", ".db")


def check_name(path: Path) -> None:
    if Path(path.name.lower().removesuffix(".gz")).suffix in _OTHER_FORMATS:
        raise FileFormatError(f"{path}: a recording is a candump log; let its name end in .log or .log.gz")


class Recording(Closing):
    """A new candump log, gzipped if its name ends in .gz. Raises `FileFormatError` rather than replace a file."""

    def __init__(self, path: Path, channel: str) -> None:
        check_name(path)
        self.path = path
        self.frames = self.size_bytes = 0
        self._channel = channel if re.fullmatch(r"[A-Za-z][\w.-]{0,30}", channel, re.ASCII) else "can0"
        self._compressed = path.suffix.lower() == ".gz"
        try:
            self._file = path.open("ab" if path.exists() and not path.is_file() else "xb", buffering=0)
        except FileExistsError:
            raise FileFormatError(f"{path}: exists already; choose a new name, so that no recording is lost") from None
        except OSError as error:
            raise FileFormatError(f"{path}: cannot write it: {error.strerror}") from error

    def write(self, frames: Sequence[Frame]) -> None:
        """They are in the file when this returns, or none of them is and it raises `FileFormatError`."""
        content = "".join([candump_line(row_of(frame, 0), self._channel) for frame in frames]).encode()
        # Each write is a gzip member of its own, so the file is whole at all times.
        left = whole = memoryview(gzip.compress(content, 6) if self._compressed and content else content)
        try:
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.truncate(self._file.seek(self.size_bytes))
            raise FileFormatError(
                f"{self.path}: recording ended after {self.frames:,} frames: {error.strerror}"
            ) from error
        self.frames, self.size_bytes = self.frames + len(frames), self.size_bytes + len(whole)

    def sync(self) -> None:
        """Have the system put what was written on the disk."""
        with contextlib.suppress(OSError):  # a pipe; or the next write will tell
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Sync and close the file."""
        if not self._file.closed:
            self.sync()
            with contextlib.suppress(OSError):
                self._file.close()
