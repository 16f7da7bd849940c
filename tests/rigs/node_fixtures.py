import io
import sys
from types import SimpleNamespace

import can
import pytest

from oilgate.cli import main
from tests.rigs.devices import DurandDevice, ScriptedDevice, TableDevice


@pytest.fixture(autouse=True)
def quick_closing(monkeypatch):
    """Closing a link or a port waits for its reading thread's next look."""
    monkeypatch.setattr("fieldcan.link._link._RECEIVE_POLL_S", 0.02)
    monkeypatch.setattr("oilgate._support.serial_drivers.POLL_S", 0.02)


@pytest.fixture
def link(open_link):
    return open_link()


@pytest.fixture
def add_durand(channel):
    """Puts devices of the durand library on the test's virtual bus."""
    devices = []

    def add(node_id=4, **options):
        devices.append(DurandDevice(can.Bus(channel, "virtual"), node_id, **options))
        return devices[-1]

    yield add
    for device in devices:
        device.close()


@pytest.fixture
def durand(add_durand):
    return add_durand()


@pytest.fixture
def script(channel):
    """Node 4 as a list of `request > reply, reply` lines in hex."""
    devices = []

    def play(*lines):
        devices.append(ScriptedDevice(can.Bus(channel, "virtual"), lines))
        return devices[-1]

    yield play
    for device in devices:
        device.close()


@pytest.fixture
def table(channel):
    device = TableDevice(can.Bus(channel, "virtual"))
    yield device
    device.close()


@pytest.fixture
def oilgate(channel, capsys, monkeypatch):
    """Runs a command on the test's virtual bus, which only this process can reach."""

    def run(words, *more, stdin=""):
        monkeypatch.setattr(sys, "argv", ["oilgate", *words.split(), *map(str, more), "-i", "virtual", "-c", channel])
        monkeypatch.setattr(sys, "stdin", io.StringIO(stdin))
        monkeypatch.setattr("logging.basicConfig", lambda **_: None)
        with pytest.raises(SystemExit) as ended:
            main()
        stdout, stderr = capsys.readouterr()
        return SimpleNamespace(code=ended.value.code, stdout=stdout, stderr=stderr)

    return run
