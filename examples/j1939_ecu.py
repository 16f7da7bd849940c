"""Play the made-up sensor of j1939-sensor.dbc at address 33: python j1939_ecu.py INTERFACE CHANNEL"""

import asyncio
import contextlib
import sys
from pathlib import Path

from fieldcan import Link
from fieldcan.j1939 import Broadcaster, Node, PgnCodec

OIL_STATE, WEAR_EVENT = 0xFF14, 0xFF15


async def main(interface, channel):
    codec = PgnCodec.load(Path(__file__).with_name("j1939-sensor.dbc"))
    with Link(interface, channel) as link:
        async with Node(link, 33) as node:
            broadcaster = Broadcaster(node)
            broadcaster.add(OIL_STATE, interval_s=1)
            broadcaster.add(WEAR_EVENT, interval_s=0)
            broadcaster.update(OIL_STATE, codec.encode(OIL_STATE, {"OilTemperatureF": 122, "WaterActivity": 30}))
            broadcaster.update(WEAR_EVENT, codec.encode(WEAR_EVENT, {"Count": 7}))
            print(f"sending from address {node.address}", flush=True)
            await asyncio.Event().wait()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main(*sys.argv[1:]))
