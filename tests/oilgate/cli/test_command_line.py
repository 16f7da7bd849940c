"""The commands as a user runs them: separate processes on a hub."""

import csv
import json
import signal
import socket
import subprocess
import sys

import pytest

from tests.rigs.scripted import RECORD, fields_of
from tests.support import call_oilgate, free_port, run_oilgate, running_oilgate, wait_until


@pytest.fixture(scope="module")
def bus():
    """A hub with two simulated sensors."""
    with running_oilgate("hub", ":0") as hub:
        flags = ("-i", "slcan", "-c", hub.stdout.readline().split()[-1])
        routes = ("--route", "sim:opcom=canopen:10", "--route", "sim:lubcos-h2o=canopen:100")
        with running_oilgate(
            "gateway", *flags, *routes, "--sim-speed", 0, "--sim-records", 40, stderr=subprocess.PIPE
        ) as sensors:
            while "canopen:100" not in sensors.stderr.readline():
                assert sensors.poll() is None
            yield flags


def ask(port, command):
    try:
        with socket.create_connection(("127.0.0.1", port), 10) as connection:
            connection.sendall(command + b"\r")
            connection.shutdown(socket.SHUT_WR)
            return connection.makefile("rb").read()
    except ConnectionRefusedError:
        return b""


def assert_one_line(result, exit_code, *words):
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (exit_code, "", 1), result.stderr
    assert all(word in result.stderr for word in words), result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_gateway_serves_and_ends_cleanly(bus, tmp_path, stop):
    port, pty = free_port(), tmp_path / "tty"
    route = f"canopen:10=tcp://127.0.0.1:{port}=pty:{pty}"
    with running_oilgate("gateway", *bus, "--route", route, stderr=subprocess.PIPE) as gateway:
        wait_until(lambda: ask(port, b"RVal").startswith(b"$"), 60)
        assert fields_of(ask(port, b"RVal"))["Time"] == "0.7750"
        assert ask(port, b"RMem-40").count(b"\r\n") == 41
        with socket.create_connection(("127.0.0.1", port)):
            gateway.send_signal(stop)
            assert gateway.wait(20) == 0
        assert "Traceback" not in gateway.stderr.read()
    assert not pty.is_symlink()


def test_read_and_set(bus):
    assert (
        run_oilgate("set", "canopen:100", *bus, "LimT=30.5", "MemInt", "15").stdout
        == "LimT = 30.5 °C\nMemInt = 15 min\n"
    )
    shown = json.loads(run_oilgate("read", "canopen:100", *bus, "--json", "--settings").stdout)
    assert (shown["model"], shown["light"], shown["readings"]["P40"]) == ("lubcos-h2o", "red", 2.25)
    assert (shown["settings"]["LimT"], shown["settings"]["AO1"], "temperature_high" in shown["status"]) == (
        30.5,
        None,
        True,
    )
    assert run_oilgate("read", "canopen:100", "MemInt", *bus).stdout == "MemInt  15 min  Save interval\n"


def test_set_checks_all_before_it_sends_any(bus):
    assert_one_line(run_oilgate("set", "canopen:10", *bus, "Htime=20", "Mtime=5"), 1, "Mtime is 30 to 300 s")
    assert json.loads(run_oilgate("read", "canopen:10", "Htime", "--json", *bus).stdout)["settings"] == {"Htime": 10}


def test_history(bus, tmp_path):
    assert run_oilgate("history", "canopen:10", *bus, "-o", tmp_path / "h.jsonl").stderr.startswith("40 records")
    records = [json.loads(line) for line in (tmp_path / "h.jsonl").read_text().splitlines()]
    assert [RECORD.unpack(bytes.fromhex(record["raw"]))[0] for record in records] == [60 + 70 * n for n in range(40)]
    rows = list(csv.DictReader(run_oilgate("history", *bus, "canopen:10", "--last", 2).stdout.splitlines()))
    assert [(float(row["Time"]), row["SAE4um"]) for row in rows] == [(r["Time"], r["SAE4um"]) for r in records[-2:]]


def test_erasing_needs_a_yes(bus):
    for command in (("history", "canopen:10", "--clear"), ("set", "canopen:10", "clear_history")):
        result = run_oilgate(*command, *bus, stdin="n\n")
        assert (result.returncode, "--yes" in result.stderr) == (1, True)
    assert run_oilgate("history", "sim:opcom", "--clear", "--yes").stderr.endswith(
        " records\nThe history memory is erased.\n"
    )


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
def test_an_interrupted_download_leaves_the_old_file(text_sensor, tmp_path):
    from tests.rigs.scripted import OPCOM_ID, RVAL

    scripted = text_sensor({"RID": OPCOM_ID, "RVal": RVAL, "RMemO": b"Time;ISO4um\r\n"}, baud=9600)
    scripted.history = [f"{n}.0000;9" for n in range(3000)]
    (folder := tmp_path / "out").mkdir()
    (folder / "h.csv").write_text("old")
    with running_oilgate("history", scripted.path, "-o", folder / "h.csv") as download:
        wait_until(lambda: sum(";" in command for command in scripted.commands) > 1, 60)
        download.terminate()
        assert download.wait(20) == 130
    assert [(path.name, path.read_text()) for path in folder.iterdir()] == [("h.csv", "old")]


def test_errors_are_one_line(bus, tmp_path):
    assert_one_line(run_oilgate("read", "canopen:11", *bus), 1, "node 11 does not answer")
    assert_one_line(call_oilgate("read", "canopen:10"), 2, "-i INTERFACE")
    assert_one_line(call_oilgate("read", "canopen:128", *bus), 2, "1 to 127")
    assert_one_line(call_oilgate("read", tmp_path / "ttyUSB9"), 1, "cannot open", "ttyUSB9")
    assert_one_line(call_oilgate("gateway", "--route", "sim:opcom=udp://:1"), 2, "is no face")
    assert_one_line(run_oilgate("history", "sim:opcom", "-o", tmp_path / "no" / "h.csv"), 1, "cannot write")
    nobody = f"socket://127.0.0.1:{free_port()}"
    assert_one_line(run_oilgate("gateway", "-i", "slcan", "-c", nobody, "--route", "canopen:10"), 1, "cannot open CAN")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run_oilgate("gateway", "--route", f"sim:opcom=tcp://:{taken.getsockname()[1]}")
        assert (result.returncode, "cannot listen" in result.stderr.splitlines()[-1]) == (1, True)


def test_help_loads_no_slow_library():
    code = "import sys; from oilgate.cli._main import build_app; build_app(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"can", "canopen", "cantools", "numpy", "pydantic", "aiohttp", "construct", "serial"}


def test_demo():
    result = run_oilgate("demo", "--seconds", 0, timeout_s=100)
    assert result.returncode == 0, result.stderr
    assert all(
        text in result.stdout for text in ("$Time:", "Mtime:90[s]", "j1939:128", "finished", "http://127.0.0.1:")
    )
