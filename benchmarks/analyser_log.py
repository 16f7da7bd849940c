"""A made-up machine for the analyser's benchmark: its frames and its DBC files.

Five ECUs send 40 cyclic parameter groups of 4 to 8 signals, a third of which are "not available". The engine also
broadcasts trouble codes in packets. Four CANopen nodes send heartbeats and PDOs, and are polled by SDO.
"""

import functools
import math
import random
from pathlib import Path

from fieldcan import Frame
from fieldcan.analysis import Log

TRAFFIC: list[Path] = []
SECONDS = 100
_ADDRESSES = (0x00, 0x03, 0x0B, 0x21, 0x31)
_PERIODS_S = (0.01, 0.02, 0.05, 0.05, 0.1, 0.1, 0.5, 1.0)
_WIDTHS = ((16, 16, 16, 16), (8, 8, 16, 16, 16), (4, 4, 8, 16, 16, 8, 8), (2, 2, 4, 8, 8, 8, 16, 16), (32, 16, 8, 8))
_MESSAGES = [
    (0x18F00000 | (0x100 + 8 * ecu + number) << 8 | address, period_s, _WIDTHS[(ecu + number) % len(_WIDTHS)])
    for ecu, address in enumerate(_ADDRESSES)
    for number, period_s in enumerate(_PERIODS_S)
]


def write_dbc(path: Path) -> None:
    lines = ['VERSION ""', "BS_:", "BU_:"]
    for number, (can_id, _, widths) in enumerate(_MESSAGES):
        lines.append(f"BO_ {can_id | 1 << 31} Message{number}: 8 Vector__XXX")
        for position, bits in enumerate(widths):
            scaling = '(0.125,-40) [0|0] "kPa"' if bits >= 16 else '(1,0) [0|0] ""'
            lines.append(f" SG_ Signal{number}_{position} : {sum(widths[:position])}|{bits}@1+ {scaling} Vector__XXX")
    path.write_text("\n".join(lines) + "\n")


def _payload(number: int, widths: tuple[int, ...], time_s: float, noise: random.Random) -> str:
    word = 0
    for position, bits in enumerate(widths):
        level = 0.4 + 0.25 * math.sin(time_s / (3 + number + position)) + noise.random() / 200
        raw = (1 << bits) - 1 if (number + position) % 3 == 2 else int(level * ((1 << bits) - 2))
        word |= raw << sum(widths[:position])
    return word.to_bytes(8, "little").hex().upper()


def _frames() -> list[tuple[float, str]]:
    noise, frames = random.Random(1), []
    for number, (can_id, period_s, widths) in enumerate(_MESSAGES):
        for cycle in range(round(SECONDS / period_s)):
            time_s = cycle * period_s + noise.random() / 2000
            frames.append((time_s, f"{can_id:08X}#{_payload(number, widths, time_s, noise)}"))
    for second in range(SECONDS):
        packets = ("1CECFF00#200A0002FFCAFE00", "1CEBFF00#0104FF6400010164", "1CEBFF00#02000302FFFFFFFF")
        frames += [(second + 0.3 + 0.05 * at, packet) for at, packet in enumerate(packets)]
        frames += [(second + 0.2, f"18FECA{address:02X}#00FF00000000FFFF") for address in _ADDRESSES[1:]]
        for node in range(1, 5):
            start_s = second + node / 100
            frames += [(start_s, f"{0x700 + node:03X}#05"), (start_s + 0.5, f"{0x600 + node:03X}#4001100000000000")]
            frames.append((start_s + 0.502, f"{0x580 + node:03X}#4F01100000000000"))
            frames += [(start_s + at / 20, f"{0x180 + node:03X}#{noise.getrandbits(32):08X}") for at in range(19)]
    return sorted(frames)


@functools.cache
def one_round() -> list[Frame]:
    """What a log repeats: the machine's 100 seconds, or the classic data frames of the log that TRAFFIC names."""
    if TRAFFIC:
        with Log(*TRAFFIC) as log:
            frames = [frame for _, frame in log if not (frame.fd or frame.remote or frame.error)]
        frames.sort(key=lambda frame: frame.timestamp_s)
        return [frame._replace(timestamp_s=frame.timestamp_s - frames[0].timestamp_s) for frame in frames]
    texts = [(time_s, *text.split("#")) for time_s, text in _frames()]
    return [Frame(int(name, 16), bytes.fromhex(data), len(name) == 8, timestamp_s=at_s) for at_s, name, data in texts]


def write_large_dbc(path: Path, messages: int) -> None:
    """As makers write them: ten signals to a message, each with a comment and attributes, and some with value names."""
    lines = ['VERSION ""', "BS_:", "BU_:"]
    notes = ['BA_DEF_ SG_ "SPN" INT 0 524287;', 'BA_DEF_ SG_ "GenSigStartValue" INT 0 65535;']
    for number in range(messages):
        dbc_id = 0x98F00000 | number << 8 | 0xFE
        lines.append(f"BO_ {dbc_id} Group{number}: 8 Vector__XXX")
        for position in range(10):
            name = f"Parameter{number}_{position}"
            lines.append(f' SG_ {name} : {6 * position}|6@1+ (0.4,-10) [-10|14] "kPa" Vector__XXX')
            notes.append(f'CM_ SG_ {dbc_id} {name} "What parameter {position} of group {number} measures, and where.";')
            notes.append(f'BA_ "SPN" SG_ {dbc_id} {name} {10 * number + position};')
            notes.append(f'BA_ "GenSigStartValue" SG_ {dbc_id} {name} 63;')
            if position % 3 == 0:
                notes.append(f'VAL_ {dbc_id} {name} 0 "off" 1 "on" 62 "error" 63 "not available";')
    path.write_text("\n".join(lines + notes) + "\n")
