import subprocess

import can
import pytest

from fieldcan import Frame, Link
from fieldcan.analysis import Log
from tests.support import call_oilgate, run_oilgate, running_oilgate, wait_until

LOG = """\
(1700000000.000000) can0 705#05
(1700000000.010000) can0 1CECFF00#200A0002FFCAFE00
(1700000000.060000) can0 1CEBFF00#0104FF6400010164
(1700000000.110000) can0 1CEBFF00#02000302FFFFFFFF
(1700000000.120000) can0 18FEF103#0000000000000000
"""


@pytest.fixture
def log(tmp_path):
    (path := tmp_path / "a.log").write_text(LOG)
    return path


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        (["--id", "0700-7ff,18FEF103"], 2),
        (["--pgn", "65226"], 3),
        (["--address", "3", "--node", "5"], 2),
        (["--start", "2023-11-14T23:13:20.05+01:00", "--end", "0.11"], 2),
    ],
)
def test_the_tools_filter_alike(log, flags, count):
    assert f"wrote {count} of 5 frames" in call_oilgate("convert", log, "-o", log.with_name("b.asc"), *flags).stderr
    assert f"{count} frames of channel can0" in call_oilgate("replay", log, "-i", "virtual", "-c", "x", *flags).stderr
    lines = call_oilgate("decode", log, "--frames", "--protocol", "both", *flags).stdout.splitlines()
    assert len({line.split()[0] for line in lines}) == count


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["convert", "LOG", "-o", "b.txt"], 2, "must end in .log"),
        (["convert", "LOG", "-o", "LOG"], 2, "also an input"),
        (["convert", "LOG", "-o", "b.log", "--start", "14.11.2023"], 2, "is no time"),
        (["convert", "LOG", "-o", "b.log", "--id", "705"], 1, "for a log's 705, write 0x705"),
        (["monitor", "-i", "virtual", "-c", "x", "--record", "b.log", "--keep", "3"], 2, "--rotate-mb"),
    ],
)
def test_wrong_calls(log, monkeypatch, arguments, code, text):
    monkeypatch.chdir(log.parent)
    done = call_oilgate(*(log if each == "LOG" else each for each in arguments))
    assert (done.returncode, text in done.stderr, list(log.parent.iterdir())) == (code, True, [log])


def test_the_command_writes_mf4(log):
    run_oilgate("convert", log, "-o", path := log.with_name("b.mf4"))
    with Log(path) as written:
        assert len(list(written)) == 5


def test_replay_sends_only_once_it_is_confirmed(log, hub_channel):
    command = "replay", log, "-i", "slcan", "-c", hub_channel
    with can.Bus(hub_channel, "slcan", sleep_after_open=0) as bus:
        refused = run_oilgate(*command, "--id", "0x705")
        assert (refused.returncode, "not confirmed" in refused.stderr) == (1, True)
        assert run_oilgate(*command, "--address", 3, "--times", 2, stdin="y\n").returncode == 0
        assert [bus.recv(20).arbitration_id for _ in range(2)] == [0x18FEF103] * 2


def test_the_recorder_keeps_a_trouble_codes_time_with_a_report(tmp_path, hub_channel):
    options = "--record", tmp_path / "bus.log", "--rotate-mb", 0.002, "--keep", 2, "--on-finding", "--after", 0
    with (
        running_oilgate(
            "monitor", "-i", "slcan", "-c", hub_channel, *options, "--address", 0, stderr=subprocess.PIPE
        ) as monitor,
        Link("slcan", hub_channel) as link,
    ):
        assert "listening" in monitor.stderr.readline()
        port = link.tap()
        for number in range(200):
            port.send(Frame(0x18FEF100 | number % 2, number.to_bytes(8), extended=True))
        port.send(Frame(0x18FECA00, bytes.fromhex("10FF64000101FFFF"), extended=True))
        wait_until((report := tmp_path / "bus-finding1.html").exists, 60)
    assert "SPN 100" in report.read_text("utf-8")
    with Log(*tmp_path.glob("bus*-finding1.log")) as kept:
        assert [int.from_bytes(frame.data) for _, frame in kept][:-1] == list(range(0, 200, 2))
