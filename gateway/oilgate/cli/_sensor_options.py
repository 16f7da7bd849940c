"""What the commands that talk to one sensor share."""

import contextlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from oilgate.cli._options import EXIT_INTERRUPTED, confirm, open_link

if TYPE_CHECKING:
    from oilgate.sensor._sensor import Sensor

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="canopen:NODE, j1939:ADDRESS, a serial port, socket://HOST:PORT or sim:MODEL. For another maker's device, "
        "append its profile, EDS or DBC: j1939:0/engine, canopen:5/encoder.eds.",
    ),
]
LayoutFile = Annotated[
    Path | None, typer.Option("--layout", metavar="FILE", help="The history record's layout, from `history learn`.")
]


def with_sensor(
    source: str,
    bus: tuple[str | None, str | None, int | None],
    work: Callable[["Sensor"], Awaitable[None]],
    layout: Path | None = None,
    *,
    needs_readings: bool = True,
) -> None:
    """Some readings come from a CANopen sensor's memory. That takes seconds, and moves a gateway's read pointer."""
    from oilgate._errors import ConfigError
    from oilgate.cli._running import run_until_stopped
    from oilgate.config._gateway import RouteConfig
    from oilgate.config._specs import CanopenSpec, J1939Spec, parse_source
    from oilgate.runtime._routes import open_route

    async def run() -> None:
        keys = {"source": source, "layout": layout and str(layout), "fill_from_history": needs_readings}
        async with open_route(RouteConfig.model_validate(keys), link) as sensor:
            await work(sensor)

    try:
        spec = parse_source(source)
    except ConfigError as error:
        raise typer.BadParameter(str(error)) from None
    with open_link(*bus) if isinstance(spec, CanopenSpec | J1939Spec) else contextlib.nullcontext() as link:
        finished = run_until_stopped(run())
    if not finished:
        typer.echo("oilgate: interrupted", err=True)
        raise typer.Exit(EXIT_INTERRUPTED)


async def confirm_meanwhile(question: str, yes: bool) -> None:
    """`confirm`, while the event loop goes on looking after the sensor and Ctrl-C still ends the command."""
    import asyncio
    import threading
    from concurrent.futures import Future

    def ask() -> None:
        answer.set_running_or_notify_cancel()
        try:
            confirm(question, yes)
        except Exception as error:
            answer.set_exception(error)
        else:
            answer.set_result(None)

    answer: Future[None] = Future()
    threading.Thread(target=ask, daemon=True).start()
    await asyncio.wrap_future(answer)
