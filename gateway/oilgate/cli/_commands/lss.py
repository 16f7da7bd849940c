import json
import time
from dataclasses import astuple
from typing import TYPE_CHECKING, Annotated

import typer

from oilgate._errors import CommandFailed
from oilgate.cli._commissioning import Json, node_id_from, number_in, seconds_from
from oilgate.cli._options import COMMISSIONING, Bitrate, Channel, Interface, Yes, confirm, open_link

if TYPE_CHECKING:
    from fieldcan import Link
    from fieldcan.canopen._lss import Lss, LssAddress

Device = Annotated[
    str,
    typer.Argument(
        metavar="DEVICE",
        help="Its present node ID, VENDOR:PRODUCT:REVISION:SERIAL, or new for the only device without a node ID.",
    ),
]
Timeout = Annotated[
    float, typer.Option(parser=seconds_from, metavar="S", help="How long a device may take at each fastscan step.")
]
_FASTSCAN_TIMEOUT_S = 0.1
_BOOT_TIMEOUT_S = 10.0


def _address(device: str, link: "Link", lss: "Lss", timeout_s: float) -> "LssAddress":
    from fieldcan.canopen import find_nodes_blocking
    from fieldcan.canopen._lss import LssAddress

    if device.lower() == "new":
        found = lss.find_unconfigured(timeout_s)
        if len(found) != 1:
            listed = "".join(f", {address}" for address in found)
            raise CommandFailed(f"{len(found)} devices are without a node ID{listed}; name one by ID or identity")
        return found[0]
    if device.count(":") == 3:
        return LssAddress(*(number_in(part, 0, 0xFFFFFFFF, "each part of an identity") for part in device.split(":")))
    node_id = node_id_from(device)
    nodes = find_nodes_blocking(link, [node_id])
    if not nodes:
        raise CommandFailed(f"node {node_id} does not answer; try `oilgate scan`")
    if nodes[0].duplicate:
        raise CommandFailed(f"two devices answer as node {node_id}; give the identity on the label, or unplug one")
    if None in astuple(nodes[0].identity):
        raise CommandFailed(f"node {node_id} does not tell its whole identity (0x1018), which LSS needs")
    return LssAddress(*astuple(nodes[0].identity))


def _occupant(link: "Link", node_id: int) -> tuple[int | None, ...] | None:
    from fieldcan.canopen import find_nodes_blocking

    return next((astuple(node.identity) for node in find_nodes_blocking(link, [node_id])), None)


def find(
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    timeout: Timeout = _FASTSCAN_TIMEOUT_S,
    as_json: Json = False,
) -> None:
    """List the identities of the devices that have no node ID yet."""
    from fieldcan.canopen._lss import lss_session

    with open_link(interface, channel, bitrate) as link, lss_session(link) as lss:
        found = lss.find_unconfigured(timeout)
    if as_json:
        print(json.dumps([address._asdict() for address in found], indent=1))
    elif found:
        print(*found, sep="\n")
    else:
        typer.echo("no device without a node ID answered; `oilgate scan` lists those that have one", err=True)


def set_node(
    device: Device,
    new_id: Annotated[int, typer.Argument(parser=node_id_from, metavar="NEW_ID", help="The node ID to give it.")],
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    store: Annotated[bool, typer.Option(help="Keep the ID over a power cycle.")] = True,
    timeout: Timeout = _FASTSCAN_TIMEOUT_S,
    yes: Yes = False,
) -> None:
    """Give a device another node ID, and check that it answers there."""
    from fieldcan.canopen import send_nmt
    from fieldcan.canopen._lss import UNCONFIGURED, LssError, lss_session

    with open_link(interface, channel, bitrate) as link:
        with lss_session(link) as lss:
            address = _address(device, link, lss, timeout)
            if _occupant(link, new_id) not in (None, address):
                raise CommandFailed(f"another device is node {new_id} already; choose a free ID")
            lss.select(address)
            old_id = lss.node_id()
            if old_id not in (UNCONFIGURED, new_id):
                confirm(f"Node {old_id} will restart as node {new_id}; its master will lose it. Go ahead?", yes)
            lss.set_node_id(new_id)
            try:
                if store:
                    lss.store()
            except LssError as error:
                lss.set_node_id(old_id)
                raise CommandFailed(f"{error}; its ID was put back; --no-store sets it until power-off") from None
        if 1 <= old_id <= 127 and old_id != new_id:  # a device that had no ID restarts by itself
            send_nmt(link, "reset-comm", old_id)
        deadline_s = time.monotonic() + _BOOT_TIMEOUT_S
        while _occupant(link, new_id) != address:
            if time.monotonic() > deadline_s:
                raise CommandFailed(f"the device took the ID {new_id} but does not answer there; switch it off and on")
    print(f"{address} is now node {new_id}{'' if store else ', until it is switched off'}")


def set_bitrate(
    device: Device,
    new_bitrate: Annotated[int, typer.Argument(metavar="NEW_BITRATE", help="In bit/s, such as 500000.")],
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    timeout: Timeout = _FASTSCAN_TIMEOUT_S,
    yes: Yes = False,
) -> None:
    """Store another bit rate in a device, for its next start."""
    from fieldcan.canopen._lss import BIT_TIMING_INDEXES, lss_session

    if new_bitrate not in BIT_TIMING_INDEXES:
        raise typer.BadParameter(f"LSS has the bit rates {', '.join(map(str, BIT_TIMING_INDEXES))}, in bit/s")
    with open_link(interface, channel, bitrate) as link, lss_session(link) as lss:
        address = _address(device, link, lss, timeout)
        lss.select(address)
        confirm(f"From its next start, {address} will only work on a bus with {new_bitrate} bit/s. Go ahead?", yes)
        lss.set_bitrate(new_bitrate)
        lss.store()
    print(f"{address} will use {new_bitrate} bit/s from its next start")


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Set the node ID and bit rate of devices that have LSS (CiA 305).", no_args_is_help=True)
    for command in (find, set_node, set_bitrate):
        group.command()(command)
    app.add_typer(group, name="lss", rich_help_panel=COMMISSIONING)
