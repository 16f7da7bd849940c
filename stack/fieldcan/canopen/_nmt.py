"""Network management and the predefined identifiers.

000h         command, node (0 for all)
700h + node  state; 0 is the boot-up message, and bit 7 toggles in node guarding
"""

from enum import IntEnum

from fieldcan._frame import Frame

NMT_ID = 0x000
SYNC_ID = 0x080
TIME_ID = 0x100
EMCY_BASE = 0x080
SDO_REPLY_BASE = 0x580
SDO_REQUEST_BASE = 0x600
HEARTBEAT_BASE = 0x700
HEARTBEAT_TIME = (0x1017, 0)
STATE_MASK = 0x7F


class NmtCommand(IntEnum):
    START = 0x01
    STOP = 0x02
    PRE_OPERATIONAL = 0x80
    RESET_NODE = 0x81
    RESET_COMMUNICATION = 0x82


class NmtState(IntEnum):
    """A node's state, by its code in the heartbeat."""

    BOOT_UP = 0x00
    STOPPED = 0x04
    OPERATIONAL = 0x05
    PRE_OPERATIONAL = 0x7F


def check_node_id(node_id: int) -> int:
    if not 1 <= node_id <= 127:
        raise ValueError(f"a node ID is 1 to 127, not {node_id}")
    return node_id


def nmt_frame(command: NmtCommand, node_id: int) -> Frame:
    return Frame(NMT_ID, bytes((command, node_id)))


def heartbeat_state(data: bytes) -> NmtState | None:
    try:
        return NmtState(data[0] & STATE_MASK)
    except (IndexError, ValueError):
        return None
