"""Options and help panels that several commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fieldcan import Link

SENSORS = "Sensors and gateway"
COMMISSIONING = "Commissioning"
ANALYSIS = "Analysis"
EXIT_INTERRUPTED = 130
_BUS = "CAN bus"

Interface = Annotated[
    str | None,
    typer.Option("--interface", "-i", help="python-can interface: socketcan, pcan, slcan, ...", rich_help_panel=_BUS),
]
Channel = Annotated[
    str | None,
    typer.Option("--channel", "-c", help="Its channel: can0, PCAN_USBBUS1, socket://HOST:PORT", rich_help_panel=_BUS),
]
Bitrate = Annotated[int | None, typer.Option("--bitrate", "-b", min=1, help="Bit/s.", rich_help_panel=_BUS)]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before a step that cannot be undone.")]


def require_bus(interface: str | None, channel: str | None) -> tuple[str, str]:
    if interface is None or channel is None:
        raise typer.BadParameter("name the CAN bus with -i INTERFACE -c CHANNEL, such as -i socketcan -c can0")
    return interface, channel


def open_link(interface: str | None, channel: str | None, bitrate: int | None, *, listen_only: bool = False) -> "Link":
    from fieldcan import Link

    return Link(*require_bus(interface, channel), bitrate, listen_only=listen_only)


def confirm(question: str, yes: bool) -> None:
    """Go on only if the user agrees, or gave --yes."""
    from oilgate._errors import OilgateError

    try:
        agreed = yes or typer.confirm(question, err=True)
    except typer.Abort:
        typer.echo(err=True)
        agreed = False
    if not agreed:
        raise OilgateError("not confirmed, so nothing was changed; pass --yes to go ahead without the question")
