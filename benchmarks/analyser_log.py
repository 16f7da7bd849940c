"""A made-up machine for the analyser's benchmark: its log and its DBC files.

Five ECUs send 40 cyclic parameter groups of 4 to 8 signals, a third of which are "not available". The engine also
broadcasts trouble codes in packets. Four CANopen nodes send heartbeats and PDOs, and are polled by SDO.
"""

import math
import random
from pathlib import Path

SECONDS = 100
_ADDRESSES = (0x00, 0x03, 0x0B, 0x21, 0x31)
_PERIODS_S = (0.01, 0.02, 0.05, 0.05, 0.1, 0.1, 0.5, 1.0)
_WIDTHS = ((16, 16, 16, 16), (8, 8, 16, 16, 16), (4, 4, 8, 16, 16, 8, 8), (2, 2, 4, 8, 8, 8, 16, 16), (32, 16, 8, 8))
_MESSAGES = [
    (0x18F00000 | (0x100 + 8 * ecu + number) << 8 | address, period_s, _WIDTHS[(ecu + number) % len(_WIDTHS)])
    for ecu, address in enumerate(_ADDRESSES)
    for number, period_s in enumerate(_PERIODS_S)
]


def write_dbc(path: Path, *, whole: bool) -> None:
    """The whole machine, or like a free demo file one signal each of two messages. Identifiers are the log's own."""
    lines = ['VERSION ""', "BS_:", "BU_:"]
    for number, (can_id, _, widths) in enumerate(_MESSAGES if whole else _MESSAGES[:2]):
        lines.append(f"BO_ {can_id | 1 << 31} Message{number}: 8 Vector__XXX")
        for position, bits in enumerate(widths if whole else widths[:1]):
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


def write_log(path: Path, frames: int) -> int:
    """Whole rounds of the machine's 100 seconds, until there are at least `frames`. Returns how many there are."""
    by_second: list[list[str]] = [[""] for _ in range(SECONDS)]
    for time_s, frame in _frames():
        second, microseconds = divmod(round(time_s * 1e6), 1_000_000)
        by_second[second].append(f".{microseconds:06}) can0 {frame}\n")
    per_round = sum(map(len, by_second)) - SECONDS
    rounds = math.ceil(frames / per_round)
    with path.open("w", newline="") as file:
        for second in range(rounds * SECONDS):
            file.write(f"({1_700_000_000 + second}".join(by_second[second % SECONDS]))
    return rounds * per_round
