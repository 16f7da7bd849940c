"""The text formats of CAN logs, one line at a time.

A format matches a line with a pattern and makes a row of the match. The groups `time`, `id` and `data` hold what
changes from line to line, `counter` and `rest` what does not matter; `_columns` relies on that to read all lines of
one shape at once. python-can's readers stop at the first bad line or drop it silently, and cannot say where it was.
"""

import base64
import calendar
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import ClassVar

from fieldcan.analysis._block import ERROR, EXTENDED, FD, MAX_EXTENDED_ID, REMOTE, Channels, Row, checked, flags_of

Match = re.Match[bytes]

_FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
_SOCKETCAN_ERROR_FLAG = 0x2000_0000
_OLE_DAYS_TO_1970 = 25_569
_HEX = "[0-9A-Fa-f]"
_TIME = r"(?P<time>\d{1,16}(?:[.,]\d{1,12})?)"
_BYTES = rf"(?P<data>(?:\s+{_HEX}{{2}}\b)*)"


def _pattern(text: str) -> re.Pattern[bytes]:
    return re.compile(text.encode())


def _with_length(data: bytes, length: int) -> bytes:
    if len(data) != length:
        raise ValueError(f"{len(data)} data bytes where {length} are announced")
    return data


def _hex(text: bytes | None) -> bytes:
    return bytes.fromhex((text or b"").decode())


class TextFormat:
    name: ClassVar[str]
    patterns: Sequence[re.Pattern[bytes]] = ()
    # Lines that are in order but hold no frame.
    remarks = _pattern(r"\s*(#|//|;|$)")
    hexadecimal = True
    ticks_per_s = 1
    start_s = 0.0
    timed = True
    time_is_delta = False
    bitrate: int | None = None

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        self._channel = channels.number

    def prepare(self, chunk: bytes) -> bytes:
        return chunk

    def match(self, line: bytes) -> Match | None:
        for pattern in self.patterns:
            if match := pattern.fullmatch(line):
                return match
        return None

    def row(self, match: Match) -> Row:
        """Raises ValueError, with the reason, if the match is no frame."""
        raise NotImplementedError

    def is_remark(self, line: bytes) -> bool:
        return bool(self.remarks.match(line))

    def is_cut(self, line: bytes) -> bool:
        """Whether a last line that passes for a frame, but has no line end, has lost half a byte."""
        return False

    def may_be_cut(self, line: bytes) -> bool:
        """Whether the line would still pass for a frame if it had lost data bytes."""
        return False

    def origin_s(self, match: Match) -> float:
        """What the `time` group counts from."""
        return self.start_s

    def time_s(self, match: Match) -> float:
        if not self.timed:
            return math.nan
        return self.origin_s(match) + float(match["time"].replace(b",", b".")) / self.ticks_per_s

    def _looks_like_deltas(self, head: list[bytes], backward_share: float) -> bool:
        times = [self.time_s(match) for line in head if (match := self.match(line))]
        backward = sum(later < earlier for earlier, later in itertools.pairwise(times))
        return backward > max(1, backward_share * len(times)) and max(times) < 3600 and min(times) < 10


class Candump(TextFormat):
    """`candump -L` and the screen formats."""

    name = "candump"
    # `candump -e` explains an error frame in the lines below it.
    remarks = _pattern(r"\s*(#|//|;|$)|\t+[a-z][a-z-]+(\{.*\})?\s*$|interface = ")
    _STAMP = rf"\s*[(\[]?\s*(?:(?P<minute>\d{{4}}-\d\d-\d\d[ T]\d\d:\d\d):)?{_TIME}(?:\s*[)\]]\s*|\s+)"
    _CHANNEL = r"(?P<channel>[^\s#()\[\]]{1,64})\s+"
    _LOG = (
        rf"(?P<id>{_HEX}{{3}}|{_HEX}{{8}})#(?:(?P<remote>[Rr])\d?|(?P<fd>#{_HEX})?(?P<data>(?:{_HEX}{{2}}\.?)*))"
        rf"(?:_{_HEX})?(?:\s+[RTrt])?\s*"
    )
    _SCREEN = (
        rf"(?:[RT]X\s+[B-]\s+[E-]\s+)?(?:<0x)?(?P<id>{_HEX}{{3}}|{_HEX}{{8}})>?"
        r"(?:\s+(?:[\[{](?P<length>[0-9A-F]|\d\d)[\]}]|(?P<bare_length>\d)\b)|(?=\s+\w))"
        rf"(?:\s+(?P<remote>remote request)|{_BYTES})(?:\s+ERRORFRAME|\s+'(?P<rest>.*)')?\s*"
    )

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        starts = (self._STAMP + self._CHANNEL, r"\s*" + self._CHANNEL, self._STAMP, r"\s*")
        choices = [[_pattern(start + end) for end in (self._LOG, self._SCREEN)] for start in starts]
        self.patterns = max(choices, key=lambda patterns: self._score(patterns, head))
        self.timed = "time" in self.patterns[0].groupindex
        self.time_is_delta = self.timed and self._looks_like_deltas(head, 0.2)

    @staticmethod
    def _score(patterns: list[re.Pattern[bytes]], head: list[bytes]) -> int:
        matches = [match.groupdict() for line in head[:100] for each in patterns if (match := each.fullmatch(line))]
        # A bare time stamp would pass for a channel's name.
        return sum(not re.fullmatch(rb"\d+\.\d+", groups.get("channel", b"")) for groups in matches)

    def may_be_cut(self, line: bytes) -> bool:
        return b"[" not in line and not line.rstrip().endswith((b" R", b" T"))

    def origin_s(self, match: Match) -> float:
        if not match["minute"]:
            return 0.0
        year, month, day, hour, minute = map(int, re.findall(rb"\d+", match["minute"]))
        return calendar.timegm((year, month, day, hour, minute, 0))

    def row(self, match: Match) -> Row:
        groups = match.groupdict()
        can_id, data = int(match["id"], 16), _hex((match["data"] or b"").replace(b".", b""))
        length = groups.get("length") or groups.get("bare_length")
        fd = bool(groups.get("fd")) or len(length or b"") == 2
        if length and not match["remote"]:
            _with_length(data, int(length) if fd else min(int(length, 16), 8))
        flags = flags_of(len(match["id"]) == 8, bool(match["remote"]), can_id >> 29 == 1, fd)
        can_id &= ~_SOCKETCAN_ERROR_FLAG
        return checked(Row(self.time_s(match), self._channel(groups.get("channel", b"0")), can_id, flags, data))


class Asc(TextFormat):
    name = "Vector ASC"
    remarks = _pattern(
        r"(?i)\s*(//|$|date |base |(no )?internal events|(begin|end) +triggerblock)"
        rf"|\s*{_TIME}\s+(\d+\s+\w+\s+TxRq|CANFD\s+\d+\s+TxRq|(?!CANFD\b)[a-z]+\w*\W|\d+\s+[a-z]\w*(:| *=))"
    )

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        header = b"\n".join(head[:20]).lower()
        self.hexadecimal = not re.search(rb"base\s+dec", header)
        data = _BYTES if self.hexadecimal else r"(?P<data>(?:\s+\d{1,3}\b)*)"
        start, identifier = rf"\s*{_TIME}\s+", rf"(?P<id>{_HEX}{{1,9}})(?P<extended>[xX])?"
        classic = rf"\s+[RT][xX]\s+(?:(?P<remote>[rR])\b|[dD]\s+(?P<dlc>{_HEX}{{1,2}})\b{data})"
        self.patterns = [
            _pattern(rf"{start}(?P<channel>\d+)\s+{identifier}{classic}(?P<rest>\s.*)?"),
            _pattern(
                rf"{start}CANFD\s+(?P<channel>\d+)\s+[RT][xX]\s+{identifier}\s+(?:[A-Za-z_]\S*\s+)?[01]\s+[01]\s+"
                rf"(?P<code>{_HEX}{{1,2}})\s+(?P<length>\d{{1,2}})\b{data}(?P<tail>\s.*)?"
            ),
            _pattern(rf"(?i){start}(?:CANFD\s+)?(?P<channel>\d+)\s+(?:[RT]x\s+)?(?P<error>ErrorFrame)\b.*"),
            _pattern(rf"{start}(?P<channel>\d+)\s+\w+{classic}\s.*ID = (?P<number>\d{{1,9}})(?P<extended>x)?.*"),
        ]
        self.time_is_delta = bool(re.search(rb"timestamps\s+relative", header)) and self._looks_like_deltas(head, 0)

    def match(self, line: bytes) -> Match | None:
        match = super().match(line)
        # A symbolic name such as EEC1 can pass for an identifier.
        if match and match.re is self.patterns[0] and not match["extended"] and len(match["id"]) > 3:
            return self.patterns[-1].fullmatch(line) or match
        return match

    def row(self, match: Match) -> Row:
        groups, base = match.groupdict(), 16 if self.hexadecimal else 10
        time_s, channel = self.time_s(match), self._channel(match["channel"])
        if "error" in groups:
            return Row(time_s, channel, 0, ERROR, b"")
        can_id = int(match["number"]) if "number" in groups else int(match["id"], base)
        flags = EXTENDED if match["extended"] else 0
        if groups.get("remote"):
            return checked(Row(time_s, channel, can_id, flags | REMOTE, b""))
        words = match["data"].split()
        if "length" in groups:
            length = int(match["length"])
            flags |= self._fd_flags([*words[length:], *(match["tail"] or b"").split()])
        else:
            length = min(int(match["dlc"], base), 8)
        data = _with_length(bytes(int(word, base) for word in words[:length]), length)
        return checked(Row(time_s, channel, can_id, flags, data))

    @staticmethod
    def _fd_flags(tail: list[bytes]) -> int:
        """A CANFD line also carries classic frames; its third field after the data says which."""
        bits = int(tail[2], 16) if len(tail) > 2 else 0x1000
        return FD if bits & 0x1000 else REMOTE if bits & 0x10 else 0


class Trc(TextFormat):
    name = "PCAN TRC"
    remarks = _pattern(r"\s*(;|$)|\s*\d*\)?\s+[\d.,]+\s+(\d+\s+)?(Warng|ST|EC|EV|FFFFFFFF)\b")
    ticks_per_s = 1000
    _DATA = rf"(?:\s+(?P<remote>RTR)|{_BYTES})"
    _COLUMNS: ClassVar[dict[str, str]] = {
        "N": r"(?P<counter>\d+)\)?",
        "O": _TIME,
        "T": r"(?P<type>DT|FD|FB|FE|BI|RR)",
        "B": r"(?P<channel>\d+)",
        "I": rf"(?P<id>{_HEX}{{1,8}})",
        "d": "[RT]x",
        "R": r"\S+",
        "l": r"(?P<length>\d{1,2})",
        "L": r"(?P<dlc>\d{1,2})",
    }

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        header = dict(re.findall(r"(?m)^\s*;\$(\w+)=(\S+)", b"\n".join(head).decode("latin-1")))
        if re.fullmatch(r"\d{1,6}([.,]\d+)?", days := header.get("STARTTIME", ""), re.ASCII):
            self.start_s = round((float(days.replace(",", ".")) - _OLE_DAYS_TO_1970) * 86_400, 6)
        if header.get("FILEVERSION", "1").startswith("1"):
            fields = (
                rf"(?P<counter>\d+)\)\s+{_TIME}\s+(?:(?:(?P<channel>\d+)\s+)?[RT]x\s+)?(?!FFFFFFFF)"
                rf"(?P<id>{_HEX}{{3,8}})\s+(?:-\s+)?(?P<length>\d)"
            )
        else:
            columns = dict.fromkeys(header.get("COLUMNS", "").split(","))
            names = columns if {"O", "I"} <= set(columns) and {"l", "L"} & set(columns) else "NOTIdl"
            fields = r"\s+".join(self._COLUMNS[name] for name in names if name in self._COLUMNS)
        self.patterns = [
            _pattern(rf"\s*{fields}{self._DATA}\s*"),
            _pattern(
                rf"\s*(?:\d+\)?\s+)?{_TIME}\s+(?:(?P<channel>\d+)\s+)?(?P<error>Error|ER)\b(?:\s+(?P<bus>\d+)\s+-)?.*"
            ),
        ]

    def row(self, match: Match) -> Row:
        groups = match.groupdict()
        channel = self._channel(groups.get("channel") or groups.get("bus") or b"1")
        if "error" in groups:
            return Row(self.time_s(match), channel, 0, ERROR, b"")
        kind = groups.get("type", b"DT")
        remote, fd = kind == b"RR" or bool(match["remote"]), kind not in (b"DT", b"RR")
        length = int(groups.get("length") or _FD_LENGTHS[min(int(match["dlc"]), 15 if fd else 8)])
        data = b"" if remote else _with_length(_hex(match["data"]), length)
        flags = flags_of(len(match["id"]) > 4, remote, False, fd)
        return checked(Row(self.time_s(match), channel, int(match["id"], 16), flags, data))


class _Table(TextFormat):
    """A CSV format, also as a spreadsheet saves it: other separators, decimal commas, quotes."""

    header: ClassVar[re.Pattern[bytes]]
    remarks = _pattern(r"[\s,]*(#|//|$)")

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        position = next(at for at, line in enumerate(head) if self.header.search(line))
        separator = max((b",", b";", b"\t", b"|"), key=head[position].count)
        self._translation = None if separator == b"," else bytes.maketrans(separator + b",", b",.")
        self._preamble = [self.prepare(line).strip() for line in head[: position + 1]]
        self._titles = [title.strip() for title in self._preamble[-1].lower().split(b",")]

    def prepare(self, chunk: bytes) -> bytes:
        return chunk.translate(self._translation, b'"')

    def is_remark(self, line: bytes) -> bool:
        return line.strip() in self._preamble or super().is_remark(line)

    def _fields(self, known: dict[bytes, str], titles: list[bytes]) -> str:
        """A pattern for the columns in the file's own order."""
        unused = dict(known)
        return r"\s*" + r"\s*,\s*".join(unused.pop(title, "[^,]*") for title in titles)


class SavvyCan(_Table):
    name = "SavvyCAN CSV"
    header = _pattern(r"(?i)time ?stamp\W+id\W+extended\W.*len\W+d1")

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        known = {
            b"id": rf"(?:0x)?(?P<id>{_HEX}{{1,8}})",
            b"extended": r"(?P<extended>(?i:true|false)|[01])",
            b"bus": r"(?P<channel>\d+)",
            b"len": r"(?P<length>\d{1,2})",
        }
        titles = list(itertools.takewhile(lambda title: title != b"d1", self._titles))[1:]
        fields = r"\s*(?P<time>-?\d{1,16}(?:\.\d{1,12})?)\s*," + self._fields(known, titles)
        if all(f"<{name}>" in fields for name in ("id", "extended", "length")):
            self.patterns = [_pattern(rf"{fields}(?P<data>(?:\s*,\s*{_HEX}{{1,2}}\b)*)[\s,]*")]
        times = [match["time"] for line in head if (match := self.match(self.prepare(line)))]
        self.ticks_per_s = 1 if any(b"." in time for time in times) else 1_000_000

    def is_cut(self, line: bytes) -> bool:
        """A spreadsheet also shortens 05 to 5, but then everywhere."""
        return bool(re.search(rb",0[0-9A-Fa-f].*,[0-9A-Fa-f]\s*$", line))

    def row(self, match: Match) -> Row:
        length = int(match["length"])
        data = _with_length(bytes(int(word, 16) for word in match["data"].split(b",")[1 : length + 1]), length)
        flags = flags_of(match["extended"].lower() in (b"true", b"1"), False, False, length > 8)
        channel = self._channel(match.groupdict().get("channel", b"0"))
        return checked(Row(self.time_s(match), channel, int(match["id"], 16), flags, data))


class PythonCanCsv(_Table):
    name = "python-can CSV"
    header = _pattern(r"(?i)^(?=.*timestamp)(?=.*arbitration_id)(?=.*extended)(?=.*remote)(?=.*dlc).*data")
    hexadecimal = False

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        known = {name.encode(): f"(?P<{name}>[01])" for name in ("extended", "remote", "error")} | {
            b"timestamp": r"(?P<time>\d{1,16}(?:\.\d+)?(?:[eE]-\d{1,3})?)",
            b"arbitration_id": rf"(?:0[xX])?(?P<id>{_HEX}{{1,8}})",
            b"dlc": r"(?P<dlc>\d{1,2})",
            b"data": r"(?P<data>[A-Za-z0-9+/=]*)",
        }
        if set(known) <= set(self._titles):
            self.patterns = [_pattern(self._fields(known, self._titles) + r"[\s,]*")]

    def row(self, match: Match) -> Row:
        data = base64.b64decode(match["data"])
        flags = flags_of(match["extended"] == b"1", match["remote"] == b"1", match["error"] == b"1", len(data) > 8)
        if not flags & (REMOTE | ERROR):
            _with_length(data, int(match["dlc"]))
        return checked(Row(self.time_s(match), self._channel(b"0"), int(match["id"], 16), flags, data))


class MiniMon(_Table):
    name = "IXXAT MiniMon"
    header = _pattern(r"(?i)time\W+identifier \((hex|dec)\)\W+format\W+flags\W+data")

    def __init__(self, head: list[bytes], channels: Channels) -> None:
        super().__init__(head, channels)
        self._id_base = 10 if b"identifier (dec)" in self._titles else 16
        self._data_base = 10 if b"data (dec)" in self._titles else 16
        self.hexadecimal = self._id_base == self._data_base == 16
        if rate := re.search(rb"(?i)baudrate:\s*(\d{1,4})\s*kbit", b"\n".join(self._preamble)):
            self.bitrate = int(rate[1]) * 1000
        data = rf"(?:{_HEX}{{2}}\b ?)*" if self._data_base == 16 else r"(?: *\d{1,3}\b)*"
        self.patterns = [
            _pattern(
                rf"\s*(?P<hours>\d{{1,5}}):(?P<minutes>\d\d):{_TIME}\s*,\s*(?P<id>{_HEX}{{1,9}})\s*,\s*"
                rf"(?P<format>Std|Ext)\s*,(?P<flags>[^,]*),\s*(?:Remote request.*|(?P<data>{data})[\s,]*)"
            ),
            _pattern(rf"(?i)\s*(?P<hours>\d{{1,5}}):(?P<minutes>\d\d):{_TIME}\s*,.*(?P<error>error).*"),
        ]

    def may_be_cut(self, line: bytes) -> bool:
        return not line.rstrip().endswith(b'"')

    def origin_s(self, match: Match) -> float:
        return 3600 * int(match["hours"]) + 60 * int(match["minutes"])

    def row(self, match: Match) -> Row:
        if match.lastgroup == "error":
            return Row(self.time_s(match), self._channel(b"1"), 0, ERROR, b"")
        data = bytes(int(word, self._data_base) for word in (match["data"] or b"").split())
        remote = match["data"] is None or b"rtr" in match["flags"].lower()
        flags = flags_of(match["format"] == b"Ext", remote, False, len(data) > 8)
        can_id = int(match["id"], self._id_base)
        return checked(Row(self.time_s(match), self._channel(b"1"), can_id, flags, b"" if remote else data))


def detect(head: list[bytes], channels: Channels) -> TextFormat | None:
    """The format of a log that starts with these lines."""
    for table in (SavvyCan, MiniMon, PythonCanCsv):
        if any(table.header.search(line) for line in head[:50]):
            return table(head, channels)
    if any(line.lstrip().startswith(b";$FILEVERSION") for line in head[:50]):
        return Trc(head, channels)
    if any(re.match(rb"\s*base\s+(hex|dec)", line) for line in head[:50]):
        return Asc(head, channels)
    makers: list[Callable[[list[bytes], Channels], TextFormat]] = [Asc, Trc, Candump]
    candidates = [make(head, channels) for make in makers]
    scores = [sum(bool(candidate.match(line)) for line in head) for candidate in candidates]
    return candidates[scores.index(max(scores))] if max(scores) else None


def candump_line(row: Row, channel: str) -> str:
    """The row as `candump -L` writes it."""
    if row.flags & ERROR:
        identifier = f"{row.can_id & MAX_EXTENDED_ID | _SOCKETCAN_ERROR_FLAG:08X}"
    else:
        identifier = f"{row.can_id:08X}" if row.flags & EXTENDED else f"{row.can_id:03X}"
    payload = "R" if row.flags & REMOTE else ("#0" if row.flags & FD else "") + row.data.hex().upper()
    return f"({row.time_s:017.6f}) {channel} {identifier}#{payload}\n"
