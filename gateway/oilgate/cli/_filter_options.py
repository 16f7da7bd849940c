"""The filters of convert, decode, monitor and replay."""

import contextlib
import math
import re
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldcan._support.text import FIRST_DATE_S
from oilgate.cli._analysis_options import tune_process, whole_number

if TYPE_CHECKING:
    from fieldcan.analysis import Selection


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Filters")


Ids = Annotated[list[str] | None, _option("ID,...", "Identifiers or ranges: 0x70A, 18FEF100, 0x180-0x1FF.", "--id")]
Nodes = Annotated[list[str] | None, _option("N,...", "CANopen nodes, or J1939 sources and destinations.", "--node")]
Addresses = Annotated[list[str] | None, _option("N,...", "J1939 sources and destinations alone.", "--address")]
Pgns = Annotated[list[str] | None, _option("N,...", "PGNs, with the transport frames that carry them.", "--pgn")]
Channels = Annotated[list[str] | None, _option("NAME", "A channel of the log.", "--channel", "--log-channel")]
LogChannels = Annotated[list[str] | None, _option("NAME", "A channel of the log.", "--log-channel")]
Start = Annotated[
    str | None, _option("TIME", "From this second after the first frame, or this date (UTC if it has no zone).")
]
End = Annotated[str | None, _option("TIME", "Up to this one.")]


def _parts(texts: list[str] | None) -> list[str]:
    return [part.strip() for text in texts or () for part in text.split(",")]


def _numbers(texts: list[str] | None, allowed: range, option: str) -> set[int]:
    return {whole_number(part, allowed, option) for part in _parts(texts)}


def _identifier(text: str) -> int:
    """Logs write hex without 0x. That is taken where it cannot be meant as a decimal number."""
    if re.fullmatch(r"[0-9A-Fa-f]{1,8}", text) and (not text.isdigit() or (text[0] == "0" and len(text) > 1)):
        return whole_number(f"0x{text}", range(1 << 29), "--id")
    number = whole_number(text, range(1 << 29), "--id")
    if text.isdigit() and len(text) in (3, 8) and int(text, 16) < (0x800 if len(text) == 3 else 1 << 29):
        typer.echo(f"oilgate: --id {text} is decimal, so 0x{number:X}; for a log's {text}, write 0x{text}", err=True)
    return number


def _span(text: str) -> range:
    first, dash, last = (each.strip() for each in text.partition("-"))
    if not (span := range(start := _identifier(first), (_identifier(last) if dash else start) + 1)):
        raise typer.BadParameter(f"{text!r} ends before it starts", param_hint="--id")
    return span


def _seconds(text: str | None, default_s: float, option: str) -> float:
    if text is None:
        return default_s
    with contextlib.suppress(ValueError):
        if not math.isnan(seconds := float(text)):
            return seconds
    with contextlib.suppress(ValueError):
        date = datetime.fromisoformat(text.strip().removesuffix(" UTC"))
        if (seconds := date.replace(tzinfo=date.tzinfo or UTC).timestamp()) >= FIRST_DATE_S:
            return seconds
    wanted = "seconds after the first frame, or a date after 2001 such as 2026-03-14T09:30:00"
    raise typer.BadParameter(f"{text!r} is no time; give {wanted}", param_hint=option)


def selection_of(
    ids: Ids, nodes: Nodes, addresses: Addresses, pgns: Pgns, channels: Channels, start: Start, end: End
) -> "Selection":
    tune_process()
    from fieldcan.analysis import Selection

    start_s, end_s = _seconds(start, -math.inf, "--start"), _seconds(end, math.inf, "--end")
    if start_s > end_s and not end_s < FIRST_DATE_S <= start_s:  # a date may go with a relative time
        raise typer.BadParameter("the end must not be before the start", param_hint="--end")
    return Selection(
        ids=[_span(part) for part in _parts(ids)],
        nodes=_numbers(nodes, range(256), "--node"),
        addresses=_numbers(addresses, range(256), "--address"),
        pgns=_numbers(pgns, range(1 << 18), "--pgn"),
        channels=channels or (),
        start_s=start_s,
        end_s=end_s,
    )
