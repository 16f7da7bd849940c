import contextlib
import math
import sys
import time
from typing import Annotated

import typer

from fieldcan._support.text import counted
from oilgate.cli import _analysis_options as options
from oilgate.cli import _filter_options as filters
from oilgate.cli._options import ANALYSIS, Bitrate, Channel, Interface, Yes, confirm, open_link, require_bus

_NOTABLE_DELAY_S = 0.05


def replay(
    log_files: options.LogFiles,
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    speed: Annotated[float, typer.Option(help="2 is twice as fast.")] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start over until Ctrl-C.")] = False,
    times: Annotated[int, typer.Option(min=1, help="Send it this many times.")] = 1,
    max_gap: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Cut longer pauses to this length.")
    ] = None,
    can_id: filters.Ids = None,
    node: filters.Nodes = None,
    address: filters.Addresses = None,
    pgn: filters.Pgns = None,
    log_channel: filters.LogChannels = None,
    start: filters.Start = None,
    end: filters.End = None,
    yes: Yes = False,
) -> None:
    """Send a log's frames with their timing. They can move a machine, so it asks first."""
    if not speed > 0:
        raise typer.BadParameter("it must be above 0", param_hint="--speed")
    interface, channel = require_bus(interface, channel)
    selection = filters.selection_of(can_id, node, address, pgn, log_channel, start, end)
    from fieldcan.analysis import Replay

    with options.opened_log(log_files) as log:
        playback = Replay(log, selection, max_gap_s=math.inf if max_gap is None else max_gap)
    with playback:
        options.warn_of_unreadable(log, log_channel)
        plan = f"{counted(playback.frames, 'frame')} of channel {', '.join(playback.channels)}"
        plan += f" over {playback.duration_s / speed:.1f} s"
        plan += ", again and again" if loop else f", {times} times" * (times > 1)
        plan += f"; CAN FD: {playback.fd_frames:,}" * bool(playback.fd_frames)
        plan += f"; error frames and reassembled messages left out: {playback.skipped:,}" * bool(playback.skipped)
        plan += "; the log has no times, so they go 1 ms apart" * (not log.timed)
        typer.echo(f"oilgate: to send on {interface} {channel}: {plan}", err=True)
        confirm("Devices will obey them, and a machine may move. Send them?", yes)
        shown_s = time.monotonic()

        def show() -> None:
            nonlocal shown_s
            if time.monotonic() > shown_s + 1 and sys.stderr.isatty():
                shown_s = time.monotonic()
                print(f"{playback.sent:,} sent", end="\r", file=sys.stderr, flush=True)

        with open_link(interface, channel, bitrate) as link, contextlib.suppress(*[KeyboardInterrupt] * loop):
            try:
                playback.send(link, speed=speed, loops=None if loop else times, on_progress=show)
            finally:
                late = f", up to {playback.worst_delay_s:.2f} s late" * (playback.worst_delay_s > _NOTABLE_DELAY_S)
                typer.echo(f"oilgate: frames sent: {playback.sent:,}{late}", err=True)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=ANALYSIS)(replay)
