"""What the targets share."""

import atexit
import contextlib
import functools
import re
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from fieldcan import FieldcanError
from oilgate._errors import OilgateError

# Coverage does not lead a fuzzer to these, since they take no new branch until something overflows.
_NUMBERS = (
    *"0 -1 1 7 8 9 63 64 65 127 128 254 255 256 1785 65535 65536 4294967295 18446744073709551616 0x 0xFFFFFFFF".split(),  # noqa: SIM905
    *"-0x80 0.0 .5 1e38 1e308 -1e308 1e999 1e-320 1e-999 nan inf true $NODEID ² \u0663".split(),  # noqa: SIM905
    "",
    "9" * 39,
    "9" * 400,
    "9" * 5000,
    "0x" + "F" * 90,
    "0x" + "F" * 4000,
)
_LETTERS = "\0\t\n\x1b\x7f\x85\xa0\u2028\ufeff\U0001f600\"'\\~%{}[]<=;,"
_NUMBER = re.compile(rb"0x[0-9A-Fa-f]+|[0-9]+(?:\.[0-9]+)?")
_WORD = re.compile(rb"\w+")


@dataclass(frozen=True)
class Target:
    run: Callable[[bytes], bool]
    """True if the input was understood, as every seed must be."""
    seeds: tuple[bytes, ...]
    record_bytes: int
    """The size of each step in a script of frames, or 0 for text."""

    def mutate(self, data, rng):
        """One change that knows of numbers, words, lines and frames."""
        at = rng.randrange(len(data) + 1)
        if self.record_bytes:
            at -= at % self.record_bytes
            record = data[at : at + self.record_bytes]
            if record and rng.random() < 0.6:
                changed = bytearray(record)
                changed[rng.randrange(len(record))] = rng.choice((0, 1, 0x7F, 0x80, 0xFF, rng.randrange(256)))
                return data[:at] + changed + data[at + len(record) :]
            return data[:at] + record * rng.choice((0, 2, 2, 40)) + data[at + len(record) :]
        kind = rng.random()
        if kind < 0.5 and (found := _NUMBER.search(data, at)):
            return data[: found.start()] + rng.choice(_NUMBERS).encode() + data[found.end() :]
        if kind < 0.65 and (found := _WORD.search(data, at)):
            return data[: found.start()] + rng.choice(_WORD.findall(data)) + data[found.end() :]
        if kind < 0.8:
            return data[:at] + rng.choice(_LETTERS).encode() + data[at:]
        if kind < 0.85:
            return data[:at] + data[at : at + rng.randint(1, 3)] * 2000 + data[at:]
        lines = data.split(b"\n")
        at = rng.randrange(len(lines))
        lines[at : at + rng.randrange(2)] = rng.sample(lines, rng.randrange(2))
        return b"\n".join(lines)


def target(*seeds, record_bytes=0):
    contents = tuple(seed.encode() if isinstance(seed, str) else seed for seed in seeds)
    return lambda run: Target(functools.partial(_refusing, run), contents, record_bytes)


def _refusing(run, data):
    with contextlib.suppress(FieldcanError, OilgateError):
        return bool(run(data))
    return False


def script(text):
    """Steps of ten bytes, from `control hex` parted by commas: a control byte, the frame's length, and its data."""
    steps = [bytes.fromhex(step) for step in text.split(",")]
    return b"".join(bytes((step[0], len(step) - 1)) + step[1:].ljust(8, b"\0") for step in steps)


def steps_of(data):
    return [(data[at], data[at + 2 : at + 2 + min(data[at + 1], 8)]) for at in range(0, len(data) - 9, 10)]


@functools.cache
def scratch_folder():
    folder = tempfile.mkdtemp(prefix="oilgate-fuzz-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def saved(data, name="input"):
    path = scratch_folder() / name
    path.write_bytes(data)
    return path
