"""The J1939 receive path against can-j1939's, and the broadcaster's drift: python benchmarks/j1939_stack.py

Both stacks get the same frames, in the form in which their receive threads hand them over, and call one subscriber.
"""

import asyncio
import random
import statistics
import time
import uuid

import can
import j1939

from fieldcan import Frame, Link
from fieldcan.j1939 import Broadcaster, Node

FRAMES = 200_000
ROUNDS = 5
BROADCASTS = 1000
PERIOD_S = 0.02
ADDRESS = 128


def vehicle_traffic():
    """Mostly PDU2 broadcasts, some frames between other ECUs, and about 4 % of BAM packets."""
    chance = random.Random(0)
    broadcast_ids = [0x0CF00400, 0x0CF00300, 0x18FEF100, 0x18FEEE00, 0x18F00503, 0x18FEBF0B, 0x18FF2127, 0x18FECA0B]
    frames = []
    while len(frames) < FRAMES:
        kind = chance.random()
        if kind < 0.01:
            frames.append((0x1CECFF00, bytes.fromhex("20120003FFCAFE00")))
            frames += [(0x1CEBFF00, bytes([number]) + chance.randbytes(7)) for number in (1, 2, 3)]
        else:
            frames.append((0x0C000003 if kind < 0.1 else chance.choice(broadcast_ids), chance.randbytes(8)))
    return frames


def time_s(receive, frames):
    start_s = time.process_time()
    for frame in frames:
        receive(frame)
    return time.process_time() - start_s


async def receive_path(link):
    traffic = vehicle_traffic()
    our_frames = [Frame(can_id, data, True) for can_id, data in traffic]
    their_frames = [can.Message(arbitration_id=can_id, data=data) for can_id, data in traffic]
    counts = {"ours": 0, "theirs": 0}

    def count_ours(message):
        counts["ours"] += 1

    def count_theirs(priority, pgn, source, timestamp, data):
        counts["theirs"] += 1

    ecu = j1939.ElectronicControlUnit()
    application = j1939.ControllerApplication(j1939.Name(value=1), ADDRESS, bypass_address_claim=True)
    ecu.add_ca(controller_application=application)
    application.subscribe(count_theirs)
    listener = j1939.electronic_control_unit.MessageListener(ecu)
    async with Node(link, ADDRESS) as node:
        await asyncio.sleep(0)
        node.subscribe(count_ours)
        rounds = [
            (time_s(node._network.receive, our_frames), time_s(listener.on_message_received, their_frames))
            for _ in range(ROUNDS)
        ]
    ecu.stop()
    if counts["ours"] != counts["theirs"]:
        raise SystemExit(f"the stacks delivered different numbers of messages: {counts}")
    ours_s, theirs_s = map(statistics.median, zip(*rounds, strict=True))
    print(f"receive path, {len(traffic):,} frames, median CPU time of {ROUNDS} rounds")
    print(f"  fieldcan   {len(traffic) / ours_s:10,.0f} frames/s")
    print(f"  can-j1939  {len(traffic) / theirs_s:10,.0f} frames/s")
    print(f"  ratio      {theirs_s / ours_s:10.1f}   target: at least 2")


async def drift(link, channel):
    with can.Bus(channel, "virtual") as listener:
        async with Node(link, ADDRESS) as node:
            broadcaster = Broadcaster(node)
            broadcaster.add(0xFF00, PERIOD_S)
            broadcaster.update(0xFF00, bytes(8))
            times_s = []
            while len(times_s) <= BROADCASTS:
                await asyncio.sleep(0.5)
                times_s += [m.timestamp for m in iter(lambda: listener.recv(0), None) if m.arbitration_id == 0x18FF0080]
    errors_ms = [1000 * (times_s[n] - times_s[0] - n * PERIOD_S) for n in range(BROADCASTS + 1)]
    print(f"{BROADCASTS:,} broadcasts, {1000 * PERIOD_S:g} ms apart, as a second bus member timestamps them")
    print(f"  drift      {errors_ms[-1]:10.2f} ms   target: under {1000 * PERIOD_S:g} ms")
    print(f"  worst      {max(errors_ms, key=abs):10.2f} ms off the grid")


async def main():
    channel = uuid.uuid4().hex
    with Link("virtual", channel) as link:
        await receive_path(link)
        await drift(link, channel)


if __name__ == "__main__":
    asyncio.run(main())
