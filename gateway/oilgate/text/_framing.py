"""Where replies and commands begin and end.

    reply      Latin-1 text [ "CRC:" byte ] CR LF      with the byte, all of it sums to 0 modulo 256
    command    text, then CR, LF or CR LF

The checksum is one raw byte and may be CR or LF. It stands between a colon and a CR, so it never forms a CR LF of its
own: that pair, and nothing less, ends a reply.
"""

import re
from dataclasses import dataclass

ENCODING = "latin-1"
MAX_COMMAND_BYTES = 256
MAX_REPLY_BYTES = 2048
END = b"\r\n"
CHECKSUM_MARK = b"CRC:"
_LINE_END = re.compile(rb"[\r\n]")


def plain(text: str) -> bytes:
    return text.encode(ENCODING, errors="replace") + END


def sealed(text: str) -> bytes:
    """The text, a semicolon and the checksum."""
    head = text.encode(ENCODING, errors="replace") + b";" + CHECKSUM_MARK
    return head + bytes((-sum(head + END) % 256,)) + END


@dataclass(frozen=True)
class Reply:
    """What came before one CR LF. Line noise may precede the sensor's own bytes."""

    content: bytes

    @property
    def has_checksum(self) -> bool:
        return self.content[-5:-1] == CHECKSUM_MARK

    @property
    def text(self) -> str:
        """Without the checksum. A position here is the same position in `content`."""
        body = self.content[:-5].rstrip(b" ").removesuffix(b";") if self.has_checksum else self.content
        return body.decode(ENCODING)

    def is_intact(self, start: int = 0) -> bool:
        """Whether it has a checksum that is right for the bytes from `start` on."""
        return self.has_checksum and sum(self.content[start:] + END) % 256 == 0


class ReplySplitter:
    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[Reply]:
        *contents, partial = (self._partial + data).split(END)
        # Whatever is longer is noise, and only its end can hold the start of a reply.
        self._partial = partial[-MAX_REPLY_BYTES:]
        return [Reply(content[-MAX_REPLY_BYTES:]) for content in contents]


@dataclass(frozen=True)
class Command:
    text: str
    too_long: bool = False
    """The text is then the line's start."""


class CommandSplitter:
    def __init__(self, max_bytes: int = MAX_COMMAND_BYTES) -> None:
        self._max_bytes = max_bytes
        self._partial = b""
        self._after_cr = False

    def without_line_end_tail(self, data: bytes) -> bytes:
        """Drops the LF, or Telnet's NUL, that completes the CR before it."""
        if self._after_cr and data:
            self._after_cr = False
            return data[1:] if data[0] in b"\n\0" else data
        return data

    def discard_key(self, data: bytes) -> bytes:
        """Drops one key press from the start of the data."""
        self._after_cr = data[:1] == b"\r"
        return self.without_line_end_tail(data[1:])

    def take(self, data: bytes) -> tuple[Command | None, bytes]:
        """The next whole command, if any, and the data after it."""
        data = self.without_line_end_tail(data)
        end = _LINE_END.search(data)
        line = (self._partial + data[: end.start() if end else None])[: self._max_bytes + 1]
        if end is None:
            self._partial = line
            return None, b""
        self._partial = b""
        command = Command(line[: self._max_bytes].decode(ENCODING), too_long=len(line) > self._max_bytes)
        return command, self.discard_key(data[end.start() :])
