"""What `load.py` holds the gateway against, each run as a process of its own.

python benchmarks/load_peers.py script CHANNEL SENSORS
python benchmarks/load_peers.py relay CHANNEL PORT
"""

import select
import signal
import socket
import sys
import threading
from collections import deque
from urllib.parse import urlsplit

RELAYED = b"t282"  # the TPDO with node 2's temperature


def script(channel, sensor_count):
    """A plain canopen program that only decodes the sensors' TPDOs. It reads the bus by the gateway's slcan reader."""
    sys.modules["asammdf"] = None  # python-can would load it, and with it polars, after which Ctrl-C ends no wait
    import can
    import canopen

    from fieldcan.link._slcan import SlcanAdapter
    from oilgate.models import MODELS

    class Reader(can.BusABC):
        def __init__(self):
            self.adapter, self.frames = SlcanAdapter(channel, None, False, {}), deque()
            super().__init__(channel)

        def recv(self, timeout):
            if not self.frames:
                self.frames.extend(self.adapter.receive(timeout)[0])
            if not self.frames:
                return None
            frame = self.frames.popleft()
            return can.Message(frame.timestamp_s, frame.can_id, frame.extended, data=frame.data)

        def send(self, message, timeout=None):
            raise can.CanOperationError("the script only listens")

    def decode(pdo):
        nonlocal decoded
        values[pdo.cob_id] = {variable.name: variable.raw for variable in pdo}
        decoded += 1

    values, decoded, network = {}, 0, canopen.Network()
    for node_id in range(1, sensor_count + 1):
        node = network.add_node(node_id, MODELS["opcom" if node_id % 2 else "lubcos-h2o"].dictionary(node_id))
        node.tpdo.read(from_od=True)
        for pdo in node.tpdo.values():
            pdo.add_callback(decode)
    network.bus = Reader()
    network.connect()
    try:
        threading.Event().wait()
    except KeyboardInterrupt:
        print(decoded)


def relay(channel, port):
    """The least that answers a client from a bus: one thread, which hands over the latest line of one TPDO."""
    with socket.create_server(("127.0.0.1", port)) as server:
        bus = socket.create_connection((urlsplit(channel).hostname, urlsplit(channel).port))
        client, _ = server.accept()
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    latest = partial = b""
    while True:
        ready = select.select([bus, client], [], [])[0]
        if bus in ready:
            *lines, partial = (partial + bus.recv(65536)).split(b"\r")
            latest = next((line for line in reversed(lines) if line.startswith(RELAYED)), latest)
        if client in ready and client.recv(4096):
            client.sendall(latest + b"\r\n")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    {"script": script, "relay": relay}[sys.argv[1]](sys.argv[2], int(sys.argv[3]))
