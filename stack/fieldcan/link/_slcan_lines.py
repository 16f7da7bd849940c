"""slcan's lines, each ended by a carriage return. No I/O.

t III L DD..    11-bit frame: three hex digits of identifier, one of length, the data
r               a remote frame, without data
d, b            a CAN FD frame, without and with bit rate switch; L is its length code
T, R, D, B      the same with eight digits of identifier (x for T from a CANdapter)
"""

import bisect
from binascii import unhexlify

from fieldcan._frame import Frame, new_frame
from fieldcan.link._adapter import Interest

MAX_LINE_BYTES = 160
_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
# By a line's first byte: extended, remote, FD.
_KINDS = {ord(kind): (kind in "TRDBx", kind in "rR", kind in "dbDB") for kind in "trdbTRDBx"}
_STANDARD_IDS = {b"t%03X" % can_id: can_id for can_id in range(0x800)}


def parse_line(line: bytes, timestamp_s: float = 0.0) -> Frame | None:
    """The frame in one line, or None for a command, an acknowledgement or a damaged line."""
    if len(line) < 5 or line[0] not in _KINDS or not line.isalnum():
        return None
    extended, remote, fd = _KINDS[line[0]]
    start = 10 if extended else 5
    try:
        can_id, code = int(line[1 : start - 1], 16), int(line[start - 1 : start], 16)
        data = b"" if remote else unhexlify(line[start : start + 2 * _LENGTHS[code]])
    except ValueError:
        return None
    if (code > 8 and not fd) or can_id >> (29 if extended else 11) or not (remote or len(data) == _LENGTHS[code]):
        return None
    frame = new_frame((can_id, data, extended, remote, False, fd, timestamp_s))
    return frame.with_bitrate_switch() if fd and line[0] in b"bB" else frame


def parse_lines(lines: list[bytes], interest: Interest, timestamp_s: float) -> tuple[list[Frame], int]:
    """The frames that may be of interest, and the number of all. Others' frames are told by their first bytes."""
    ids, everything = interest.ids, interest.everything
    skipped_kind = None if everything or interest.extended or interest.extended_ids else b"T"
    frames: list[Frame] = []
    skipped = 0
    for line in lines:
        can_id = _STANDARD_IDS.get(line[:4])
        if line[:1] == skipped_kind if can_id is None else not (everything or can_id in ids):
            skipped += 1
        elif frame := parse_line(line, timestamp_s):
            frames.append(frame)
    return frames, len(frames) + skipped


def format_line(frame: Frame) -> bytes:
    kind = b"r" if frame.remote else b"t" if not frame.fd else b"b" if frame.bitrate_switch else b"d"
    head = b"%s%08X" % (kind.upper(), frame.can_id) if frame.extended else b"%s%03X" % (kind, frame.can_id)
    code = bisect.bisect_left(_LENGTHS, len(frame.data))
    data = b"" if frame.remote else frame.data.ljust(_LENGTHS[code], b"\0")
    return b"%s%X%s\r" % (head, code, data.hex().upper().encode())
