"""Text that users type and devices send."""

import re
from collections.abc import Iterable
from typing import cast, get_args

FIRST_DATE_S = 1e9
"""A time that a user gives is a Unix time from here on, and below it counts from a log's start."""


def parse_integer(text: str) -> int:
    """Decimal, or hex behind 0x. A leading zero does not mean octal."""
    if not re.fullmatch(r"[+-]?(0[xX][0-9a-fA-F]{1,32}|[0-9]{1,40})", text.strip()):
        raise ValueError(f"{text!r:.40} is no whole number")
    return int(text, 16 if "x" in text.lower() else 10)


def printable(text: str) -> str:
    """Text from a file or a device, with control characters escaped so that a terminal only shows it."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


# C0 and C1, and the marks that turn the direction of writing round.
_CONTROLS = (*range(0x20), *range(0x7F, 0xA0), *range(0x202A, 0x202F), *range(0x2066, 0x206A))
_ESCAPES = {code: ascii(chr(code))[1:-1] for code in _CONTROLS if chr(code) not in "\t\n"}


def without_controls(text: str) -> str:
    """As `printable`, but tabs, line feeds and every kind of space stay."""
    return text if text.isprintable() else text.translate(_ESCAPES)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def check_choice(value: object, choices: object, what: str) -> None:
    """Raises `ValueError` unless the value is one of a `Literal` type's, or in a collection."""
    known = get_args(choices) or tuple(cast(Iterable[object], choices))
    if value not in known:
        raise ValueError(f"{value!r:.60} is no known {what}; there are {', '.join(map(str, known))}")
