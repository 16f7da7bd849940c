"""Find every CANopen node, and read all their heartbeat times at once with asyncio.

python examples/list_nodes.py socketcan can0
"""

import asyncio
import sys

from fieldcan import Link
from fieldcan.canopen import FoundNode, RemoteNode, SdoError, find_nodes


async def describe(link: Link, found: FoundNode) -> str:
    async with RemoteNode(link, found.node_id) as node:
        try:
            heartbeat = f"heartbeat {await node.read(0x1017)!r} ms"
        except SdoError as error:
            heartbeat = str(error)
    return f"node {found.node_id}: serial number {found.identity.serial_number}, {heartbeat}"


async def main(link: Link) -> None:
    for line in await asyncio.gather(*[describe(link, found) for found in await find_nodes(link)]):
        print(line)


with Link(sys.argv[1], sys.argv[2]) as bus:
    asyncio.run(main(bus))
