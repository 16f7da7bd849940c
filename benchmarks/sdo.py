"""Expedited SDO reads against plain canopen's, on the virtual bus: python benchmarks/sdo.py [SECONDS_PER_ROUND]

One thread of the same process answers for eight nodes, the same for every client. Rounds alternate, and each figure is
a median. CPU time is the whole process's, so it includes that thread and the virtual bus. The clock starts
after a first read, before which our client listens for another master for 30 ms.
"""

import asyncio
import contextlib
import statistics
import sys
import threading
import time
import uuid

import can
import canopen

from fieldcan import Link
from fieldcan.canopen import BlockingRemoteNode, RemoteNode

NODE_IDS = range(1, 9)
ROUNDS = 25  # many and short, since the rate jumps with the cores that the threads land on
ENTRY = (0x1018, 4)
READS_PER_LOOK = 50


@contextlib.contextmanager
def answering_nodes():
    """Each node's serial number is its ID."""
    channel, stop = uuid.uuid4().hex, threading.Event()

    def serve(bus):
        while not stop.is_set():
            if request := bus.recv(0.05):
                node_id = request.arbitration_id - 0x600
                data = b"\x43" + request.data[1:4] + node_id.to_bytes(4, "little")
                bus.send(can.Message(arbitration_id=0x580 + node_id, data=data, is_extended_id=False))

    with can.Bus(channel, "virtual") as bus:
        (thread := threading.Thread(target=serve, args=(bus,))).start()
        try:
            yield channel
        finally:
            stop.set()
            thread.join()


class Meter:
    def __init__(self, duration_s):
        self.reads = 0
        self._began = time.monotonic(), time.process_time()
        self._end_s = self._began[0] + duration_s

    def take(self, values, node_id):
        """False when the time is up."""
        if values != [node_id] * READS_PER_LOOK:
            raise SystemExit(f"wrong values from node {node_id}: {values}")
        self.reads += len(values)
        return time.monotonic() < self._end_s

    def result(self):
        """Reads per second, and CPU seconds per read."""
        return self.reads / (time.monotonic() - self._began[0]), (time.process_time() - self._began[1]) / self.reads


def one_after_another(read, duration_s):
    read()
    meter = Meter(duration_s)
    while meter.take([read() for _ in range(READS_PER_LOOK)], 1):
        pass
    return meter.result()


def plain_canopen(channel, duration_s):
    network = canopen.Network()
    network.NOTIFIER_CYCLE = 0.05
    with network.connect(channel, "virtual"):
        sdo = network.add_node(1, canopen.ObjectDictionary()).sdo
        return one_after_another(lambda: int.from_bytes(sdo.upload(*ENTRY), "little"), duration_s)


def blocking(channel, duration_s):
    with Link("virtual", channel) as link, BlockingRemoteNode(link, 1) as node:
        return one_after_another(lambda: node.read(ENTRY), duration_s)


def eight_on_asyncio(channel, duration_s):
    async def keep_reading(node, meter):
        async with node:
            while meter.take([await node.read(ENTRY) for _ in range(READS_PER_LOOK)], node.node_id):
                pass

    async def all_nodes(link):
        nodes = [RemoteNode(link, node_id) for node_id in NODE_IDS]
        await asyncio.gather(*(node.read(ENTRY) for node in nodes))
        meter = Meter(duration_s)
        await asyncio.gather(*(keep_reading(node, meter) for node in nodes))
        return meter.result()

    with Link("virtual", channel) as link:
        return asyncio.run(all_nodes(link))


def main(duration_s):
    clients = {
        "canopen, one node": (plain_canopen, None),
        "blocking, one node": (blocking, 1),
        "asyncio, eight nodes": (eight_on_asyncio, 2),
    }
    with answering_nodes() as channel:
        rounds = [[client(channel, duration_s) for client, _ in clients.values()] for _ in range(ROUNDS)]
    for position, (name, (_, target)) in enumerate(clients.items()):
        per_s, cpu_s = (statistics.median(each[position][part] for each in rounds) for part in (0, 1))
        line = f"{name:21} {per_s:7,.0f} reads/s  {1e6 * cpu_s:5.0f} us of CPU each"
        if target:
            ratio = statistics.median(each[position][0] / each[0][0] for each in rounds)
            line += f"  {ratio:5.2f} times canopen's rate (target: at least {target})"
        print(line)


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 0.3)
