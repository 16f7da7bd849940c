"""CANopen for any vendor's device: `read_eds`, `find_nodes`, `RemoteNode` and `BlockingRemoteNode`, `SyncProducer`."""

from typing import TYPE_CHECKING

from fieldcan._lazy import lazy_exports

if TYPE_CHECKING:
    from fieldcan.canopen._blocking_node import BlockingRemoteNode
    from fieldcan.canopen._eds import Eds, read_eds
    from fieldcan.canopen._emcy import Emergency
    from fieldcan.canopen._entries import Readable, ReadWrite, Writable
    from fieldcan.canopen._errors import SdoAborted, SdoError, SdoTimeout
    from fieldcan.canopen._nmt import NmtState
    from fieldcan.canopen._node import NodeEvent, NodeIdentity
    from fieldcan.canopen._pdo_config import PdoConfig
    from fieldcan.canopen._pdo_stream import Pdo
    from fieldcan.canopen._remote_node import RemoteNode
    from fieldcan.canopen._scan import FoundNode, find_nodes, find_nodes_blocking
    from fieldcan.canopen._sync import SyncProducer, send_nmt

__all__ = [
    "BlockingRemoteNode",
    "Eds",
    "Emergency",
    "FoundNode",
    "NmtState",
    "NodeEvent",
    "NodeIdentity",
    "Pdo",
    "PdoConfig",
    "ReadWrite",
    "Readable",
    "RemoteNode",
    "SdoAborted",
    "SdoError",
    "SdoTimeout",
    "SyncProducer",
    "Writable",
    "find_nodes",
    "find_nodes_blocking",
    "read_eds",
    "send_nmt",
]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "_blocking_node": ["BlockingRemoteNode"],
            "_eds": ["Eds", "read_eds"],
            "_emcy": ["Emergency"],
            "_entries": ["Readable", "ReadWrite", "Writable"],
            "_errors": ["SdoAborted", "SdoError", "SdoTimeout"],
            "_nmt": ["NmtState"],
            "_node": ["NodeEvent", "NodeIdentity"],
            "_pdo_config": ["PdoConfig"],
            "_pdo_stream": ["Pdo"],
            "_remote_node": ["RemoteNode"],
            "_scan": ["FoundNode", "find_nodes", "find_nodes_blocking"],
            "_sync": ["SyncProducer", "send_nmt"],
        },
    )
