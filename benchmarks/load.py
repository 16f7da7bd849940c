"""The gateway on a saturated bus, with a history upload under way all the time. Linux only.

    python benchmarks/load.py [--sensors 32] [--seconds 60]

The gateway is the real command in a process of its own, with a text face per sensor. This process is the bus and the
clients, and keeps one core busy to hold the frames' timing.
"""

import argparse
import os
import re
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.load_bus import SDO_REPLY_S, Bus
from tests.support import free_port, running_oilgate

WARM_UP_S = 8


class Client:
    def __init__(self, port):
        self.connection = socket.create_connection(("127.0.0.1", port))
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.partial = b""

    def ask(self, command):
        self.connection.sendall(command + b"\r")

    def replies(self):
        try:
            *replies, self.partial = (self.partial + self.connection.recv(65536, socket.MSG_DONTWAIT)).split(b"\r\n")
        except BlockingIOError:
            return []
        assert not any(reply.startswith(b"?") for reply in replies), replies
        return replies


class Probe:
    """Changes a value in a PDO, and times how long a client takes to hold it."""

    def __init__(self, bus, sensor, port):
        self.bus, self.sensor, self.client = bus, sensor, Client(port)
        self.expected, self.times_s = None, []

    def change(self):
        if self.expected is None:
            self.expected, frame = self.changed()
            self.changed_s = time.perf_counter()
            self.bus.send_now(frame)
            self.wait()

    def step(self):
        if self.expected is not None:
            for reply in self.client.replies():
                if self.expected and self.expected in reply:
                    self.times_s.append(time.perf_counter() - self.changed_s)
                    self.expected = None
                else:
                    self.wait()

    def summary(self):
        percentiles_ms = [1000 * time_s for time_s in statistics.quantiles(self.times_s, n=100, method="inclusive")]
        return f"median {percentiles_ms[49]:.2f} ms, p99 {percentiles_ms[98]:.2f} ms, of {len(self.times_s)}"


class TemperatureProbe(Probe):
    """A LubCos's temperature, which the client asks for until it is there."""

    def changed(self):
        temperature_c = 20 + len(self.times_s) % 500 / 10
        self.sensor.advance(0, T=temperature_c)
        return b";T:%.1f[" % temperature_c, self.sensor.pdos[1]

    def wait(self):
        self.client.ask(b"RVal")


class MeasurementProbe(Probe):
    """An OPCom's new measurement, sent unasked once its concentrations have been fetched from the history."""

    def changed(self):
        self.sensor.advance(70)
        return b"Conc4um:%.2f[" % self.sensor.values["Conc4um"], self.sensor.pdos[0]

    def wait(self):
        pass


def usage(pid):
    """CPU seconds and resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(fields[21]) * os.sysconf(
        "SC_PAGESIZE"
    ) / 1e6


def run_for(seconds, *steps):
    end_s = time.perf_counter() + seconds
    while time.perf_counter() < end_s:
        for step in steps:
            step()


def main(sensor_count, seconds):
    bus = Bus(sensor_count)
    ports = {}
    while len(ports) < sensor_count:
        if (port := free_port()) not in ports.values():
            ports[len(ports) + 1] = port
    routes = [f"--route=canopen:{node_id}=tcp://:{port}" for node_id, port in ports.items()]
    with running_oilgate("gateway", "-i", "slcan", "-c", bus.channel, *routes, stderr=subprocess.PIPE) as gateway:
        # A core each, or the scheduler lets the gateway's threads queue behind this busy loop.
        *_, ours, theirs = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(gateway.pid, {theirs})
        os.sched_setaffinity(0, {ours})
        bus.accept()
        run_for(WARM_UP_S, bus.step)
        uploader, records = Client(ports[1]), []
        uploader.ask(b"RMem-3000")
        probes = TemperatureProbe(bus, bus.sensors[2], ports[2]), MeasurementProbe(bus, bus.sensors[3], ports[3])
        probes[1].client.ask(b"SAutoT1")

        def upload():
            for reply in uploader.replies():
                uploader.ask(b"RMem-3000") if reply == b"finished" else records.append(None)

        for period_s, action in ((0.05, upload), (0.047, probes[0].change), (1, probes[1].change)):
            bus.every(period_s, time.perf_counter() + 0.1, action)
        frames_before, own_before, (cpu_before_s, _) = bus.sent + bus.received, bus.sensor_frames, usage(gateway.pid)
        resident_mb = []
        for _ in range(10):
            run_for(seconds / 10, bus.step, *(probe.step for probe in probes))
            resident_mb.append(usage(gateway.pid)[1])
        cpu_share = (usage(gateway.pid)[0] - cpu_before_s) / seconds
        frames, own_frames = bus.sent + bus.received - frames_before, bus.sensor_frames - own_before
        time.sleep(0.2)
        gateway.terminate()
        log = gateway.stderr.read()
    counters = {what: int(n) for n, what in re.findall(r"(\d+) (received|unsent|undelivered)", log)}
    lost = bus.sent - counters["received"] + counters["unsent"] + counters["undelivered"]
    print(
        f"{sensor_count} sensors for {seconds:g} s: {frames / seconds:.0f} frames/s, {own_frames / seconds:.0f} theirs"
    )
    print(f"  history records uploaded  {len(records)}, with SDO replies after {1000 * SDO_REPLY_S:g} ms")
    print(f"  frames lost               {lost} (target: 0); sensors lost: {log.count(' is lost')}")
    print(f"  CPU                       {100 * cpu_share:.1f} % of one core (target: at most 30)")
    print(f"  memory, at each tenth     {' '.join(f'{mb:.1f}' for mb in resident_mb)} MB (target: at most 80, flat)")
    print(f"  PDO value to text client  {probes[0].summary()} (target: p99 at most 5 ms)")
    print(f"  whole OPCom measurement   {probes[1].summary()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=32, choices=range(4, 128), metavar="4..127")
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    main(arguments.sensors, arguments.seconds)
