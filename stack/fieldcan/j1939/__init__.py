"""SAE J1939: an ECU of your own (`Node`, `BlockingNode`, `Broadcaster`), the others (`list_ecus`), and signals."""

from typing import TYPE_CHECKING

from fieldcan._lazy import lazy_exports

if TYPE_CHECKING:
    from fieldcan.j1939._blocking_node import BlockingNode
    from fieldcan.j1939._broadcaster import Broadcaster
    from fieldcan.j1939._codec import PgnCodec
    from fieldcan.j1939._diagnostics import Diagnostics, TroubleCode
    from fieldcan.j1939._errors import J1939Error, NoAnswer, Refused
    from fieldcan.j1939._identifier import Message
    from fieldcan.j1939._name import Name
    from fieldcan.j1939._node import Node
    from fieldcan.j1939._scan import Ecu, list_ecus

__all__ = [
    "BlockingNode",
    "Broadcaster",
    "Diagnostics",
    "Ecu",
    "J1939Error",
    "Message",
    "Name",
    "NoAnswer",
    "Node",
    "PgnCodec",
    "Refused",
    "TroubleCode",
    "list_ecus",
]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "_blocking_node": ["BlockingNode"],
            "_broadcaster": ["Broadcaster"],
            "_codec": ["PgnCodec"],
            "_diagnostics": ["Diagnostics", "TroubleCode"],
            "_errors": ["J1939Error", "NoAnswer", "Refused"],
            "_identifier": ["Message"],
            "_name": ["Name"],
            "_node": ["Node"],
            "_scan": ["Ecu", "list_ecus"],
        },
    )
