"""The gateway on a saturated bus, with a history upload under way all the time. Linux only.

    python benchmarks/load.py [--sensors 32] [--seconds 60]

The gateway is the real command in a process of its own, with a text face per sensor. This process is the bus and the
clients, and keeps one core busy to hold the frames' timing. Then the same bus is played to a plain canopen script, for
CPU time, and to a bare relay, whose latency is what this machine and this process add.
"""

import argparse
import contextlib
import os
import re
import signal
import socket
import statistics
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.load_bus import SDO_REPLY_S, Bus
from tests.support import free_port, running_oilgate

WARM_UP_S, SETTLED_CPU_SHARE = 15, 0.4
SCRIPT_S, RELAY_S = 30, 120
CORES = sorted(os.sched_getaffinity(0))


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
            self.bus.send_change(frame)
            self.wait()

    def step(self):
        if self.expected is not None:
            for reply in self.client.replies():
                if self.expected and self.expected in reply:
                    self.times_s.append(time.perf_counter() - self.changed_s)
                    self.expected = None
                else:
                    self.wait()

    def percentile_ms(self, percent):
        return 1000 * statistics.quantiles(self.times_s, n=100, method="inclusive")[percent - 1]

    def summary(self):
        return f"median {self.percentile_ms(50):.2f} ms, p99 {self.percentile_ms(99):.2f} ms, of {len(self.times_s)}"


class TemperatureProbe(Probe):
    """A LubCos's temperature, which the client asks for until it is there."""

    def changed(self):
        temperature_c = 20 + len(self.times_s) % 500 / 10
        self.sensor.advance(0, T=temperature_c)
        return b";T:%.1f[" % temperature_c, self.sensor.pdos[1]

    def wait(self):
        self.client.ask(b"RVal")


class RelayProbe(TemperatureProbe):
    def changed(self):
        _, frame = super().changed()
        return frame.rstrip(), frame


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


def warm_up(bus, pid):
    """At first contact the gateway proves the sensors' record layouts. Returns the last second that kept it busy."""
    elapsed_s = busy_until_s = 0
    while elapsed_s < max(WARM_UP_S, busy_until_s + 3):
        cpu_before_s = usage(pid)[0]
        run_for(1, bus.step)
        elapsed_s += 1
        if usage(pid)[0] - cpu_before_s > SETTLED_CPU_SHARE:
            busy_until_s = elapsed_s
        assert elapsed_s < 120, "the gateway stays busy"
    return busy_until_s


def join(bus, pid):
    """A core each, or the scheduler lets the other process's threads queue behind this busy loop."""
    os.sched_setaffinity(0, {CORES[-2]})
    bus.accept()
    for thread in os.listdir(f"/proc/{pid}/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), {CORES[-1]})


@contextlib.contextmanager
def running_peer(role, bus, number):
    os.sched_setaffinity(0, CORES)
    command = [sys.executable, Path(__file__).with_name("load_peers.py"), role, bus.channel, str(number)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as peer:
        try:
            join(bus, peer.pid)
            run_for(1, bus.step)
            yield peer
        finally:
            peer.kill()


def measure_script(sensor_count, seconds):
    bus = Bus(sensor_count, records=20)
    with running_peer("script", bus, sensor_count) as script:
        cpu_before_s = usage(script.pid)[0]
        run_for(seconds, bus.step)
        cpu_share = (usage(script.pid)[0] - cpu_before_s) / seconds
        script.send_signal(signal.SIGINT)
        decoded = int(script.stdout.readline())
    assert decoded > 0.9 * bus.sensor_frames, f"the script decoded only {decoded} of {bus.sensor_frames} frames"
    return cpu_share


def measure_relay(sensor_count, seconds):
    bus, port = Bus(sensor_count, records=20), free_port()
    with running_peer("relay", bus, port):
        probe = RelayProbe(bus, bus.sensors[2], port)
        bus.every(0.047, time.perf_counter() + 0.1, probe.change)
        run_for(seconds, bus.step, probe.step)
    return probe


def measure_gateway(sensor_count, seconds):
    bus = Bus(sensor_count, records=3000)
    ports = {}
    while len(ports) < sensor_count:
        if (port := free_port()) not in ports.values():
            ports[len(ports) + 1] = port
    routes = [f"--route=canopen:{node_id}=tcp://:{port}" for node_id, port in ports.items()]
    with running_oilgate("gateway", "-i", "slcan", "-c", bus.channel, *routes, stderr=subprocess.PIPE) as gateway:
        join(bus, gateway.pid)
        first_contact_s = warm_up(bus, gateway.pid)
        uploader, records = Client(ports[1]), []
        uploader.ask(b"RMem-3000")
        probes = TemperatureProbe(bus, bus.sensors[2], ports[2]), MeasurementProbe(bus, bus.sensors[3], ports[3])
        probes[1].client.ask(b"SAutoT1")

        def upload():
            for reply in uploader.replies():
                uploader.ask(b"RMem-3000") if reply == b"finished" else records.append(None)

        # Odd periods, so that the probes meet the bus's and the gateway's own at every phase.
        for period_s, action in ((0.05, upload), (0.047, probes[0].change), (1.13, probes[1].change)):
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
    print(f"  first contact, before it  {first_contact_s} s")
    print(f"  history records uploaded  {len(records)}, with SDO replies after {1000 * SDO_REPLY_S:g} ms")
    print(f"  frames lost               {lost} (target: 0); sensors lost: {log.count(' is lost')}")
    print(f"  CPU                       {100 * cpu_share:.1f} % of one core")
    print(f"  memory, at each tenth     {' '.join(f'{mb:.1f}' for mb in resident_mb)} MB (target: at most 80, flat)")
    print(f"  PDO value to text client  {probes[0].summary()}")
    print(f"  whole OPCom measurement   {probes[1].summary()}")
    return cpu_share, probes[0]


def main(sensor_count, seconds):
    cpu_share, probe = measure_gateway(sensor_count, seconds)
    script_share = measure_script(sensor_count, min(seconds, SCRIPT_S))
    print(f"plain canopen script        {100 * script_share:.1f} % of one core")
    print(f"  the gateway takes         {cpu_share / script_share:.2f} of that (target: at most 0.5)")
    floor = measure_relay(sensor_count, min(seconds, RELAY_S))
    print(f"bare relay                  {floor.summary()}")
    print(
        f"  the gateway's p99 is      {probe.percentile_ms(99) - floor.percentile_ms(99):+.2f} ms (target: at most +2)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=32, choices=range(4, 128), metavar="4..127")
    parser.add_argument("--seconds", type=float, default=60)
    arguments = parser.parse_args()
    main(arguments.sensors, arguments.seconds)
