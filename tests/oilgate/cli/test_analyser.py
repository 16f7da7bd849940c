import gzip
import json
import signal
import subprocess
import sys

import can
import pytest

from fieldcan import Frame
from fieldcan.analysis import Definitions
from fieldcan.analysis.reports._live import LiveAnalysis
from tests.fieldcan.analysis.test_canopen import DEFAULT_PDO, EDS, SEGMENTED_UPLOAD
from tests.fieldcan.analysis.test_j1939 import BROADCAST, DBC
from tests.oilgate.analysis.test_oil import history, record
from tests.rigs.logs import log_text
from tests.support import call_oilgate, run_oilgate, running_oilgate, wait_until


def test_decode_from_standard_input_as_json_lines(bench):
    text = log_text(*SEGMENTED_UPLOAD, *BROADCAST, DEFAULT_PDO) + "noise\n"
    files = ["--dbc", bench.file(DBC, "bus.dbc"), "--eds", f"5={bench.file(EDS, 'pump.eds')}"]
    result = run_oilgate("decode", "-", "--format", "jsonl", *files, stdin=text)
    sdo, pgn, pdo = map(json.loads, result.stdout.splitlines())
    assert sdo.items() >= {"time": 1700000000.07, "kind": "sdo", "node": 5, "index": 0x2002, "subindex": 0}.items()
    assert bytes.fromhex(sdo["data"]) == b"Hydrau1234567890"
    assert pgn.items() >= {"kind": "pgn", "pgn": 65251, "source": 0, "destination": 255}.items()
    assert (pgn["signals"], pdo["signals"]) == ({"Last": 0x1234}, {"Pressure": -2, "Flow": 1.5})
    assert (result.returncode, "line 13: not a frame" in result.stderr) == (0, True)


def test_decode_follows_a_pipe_that_stays_open():
    with running_oilgate("decode", "-", stdin=subprocess.PIPE) as process:
        for state, byte in (("operational", "05"), ("stopped", "04")):
            process.stdin.write(f"  can0  705   [1]  {byte}\n")
            process.stdin.flush()
            assert process.stdout.readline().split() == ["can0", "node", "5", "heartbeat", state]


def test_a_log_of_several_blocks_is_counted_as_one(bench, tmp_path):
    half = log_text(*["0CF00400#FFFFFF4814FFFFFF"] * 70_000)
    log = bench.file(half + "noise\n" + half.replace("(17000", "(17001"))
    result = call_oilgate(
        "analyze", log, "--json", "--html", tmp_path / "report.html", "--dbc", bench.file(DBC, "bus.dbc")
    )
    report = json.loads(result.stdout)
    assert (report["frames"], report["unreadable_lines"], report["unreadable"][0]["line"]) == (140_000, 1, 70_001)
    assert (report["signals"][0]["count"], report["channels"][0]["channel"]) == (140_000, "can0")
    assert "140,000" in (tmp_path / "report.html").read_text("utf-8")


def test_history_with_a_users_layout_goes_to_the_table(bench, tmp_path):
    layout = bench.file('format = 1\nsize = 42\nfields = [{ name = "ISO6um", offset = 4, type = "u8" }]\n', "own.toml")
    options = ["--model", "10=opcom", "--layout", layout, "--assume-layout", "-o", tmp_path / "out.csv"]
    assert call_oilgate("decode", bench.log(*history(record(60))), *options).returncode == 0
    assert [line.split(",", 3)[3] for line in (tmp_path / "out.csv").read_text().splitlines()[1:]] == [
        "history 1 (assumed layout),ISO6um,18,,",
        f"history 1 (assumed layout),raw,,,{record(60).hex()}",
    ]


def test_mf4_is_read_without_asammdf(bench, tmp_path):
    with can.Logger(tmp_path / "log.mf4") as logger:
        logger(can.Message(arbitration_id=0x705, is_extended_id=False, data=b"\5"))
    assert "Open=5" in run_oilgate("decode", tmp_path / "log.mf4", "--dbc", bench.file(DBC, "bus.dbc")).stdout


@pytest.mark.parametrize(
    ("arguments", "exit_code", "words"),
    [
        (["decode", "missing.log"], 1, "cannot read it"),
        (["decode", "LOG", "--start", "1"], 1, "no time stamps"),
        (["decode", "LOG", "--start", "5", "--end", "2"], 2, "before the start"),
        (["decode", "LOG", "--eds", "pump.eds"], 2, "--eds 10=device.eds"),
        (["decode", "LOG", "--node", "300"], 2, "0 to 255"),
        (["decode", "LOG", "-o", "out.xlsx"], 2, ".parquet"),
        (["decode", "LOG", "-o", "LOG"], 2, "also an input"),
        (["analyze", "LOG", "--model", "10=other"], 2, "choose from opcom"),
        (["monitor", "-i", "virtual", "-c", "none", "--record", "LOG"], 1, "exists already"),
    ],
)
def test_a_wrong_call_gets_one_line_and_loses_nothing(bench, arguments, exit_code, words):
    log = bench.file("can0 705 [1] 05\n", "log.txt")
    result = call_oilgate(*(log if each == "LOG" else each for each in arguments))
    assert (result.returncode, result.stderr.count("\n"), log.read_text()) == (exit_code, 1, "can0 705 [1] 05\n")
    assert words in result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
def test_monitor_records_and_reports(hub_channel, tmp_path):
    path = tmp_path / "bus.log.gz"
    sent = [(0x705, False, b"\5"), (0x705, False, b"\0"), (0x18FECA00, True, bytes.fromhex("10FF6400010AFFFF"))]
    with (
        running_oilgate(
            "monitor", "-i", "slcan", "-c", hub_channel, "--record", path, stderr=subprocess.PIPE
        ) as monitor,
        can.Bus(interface="slcan", channel=hub_channel, sleep_after_open=0) as bus,
    ):
        assert "listening" in monitor.stderr.readline()
        for can_id, extended, data in sent:
            bus.send(can.Message(arbitration_id=can_id, is_extended_id=extended, data=data))
        wait_until(lambda: gzip.decompress(path.read_bytes()).count(b"\n") == 3)
        monitor.send_signal(signal.SIGTERM)
        output = monitor.stdout.read()
        assert bus.recv(0) is None
    assert "Node 5: Rebooted" in output
    assert "SPN 100 FMI 1" in output
    with can.LogReader(path) as reader:
        assert [(each.arbitration_id, each.is_extended_id, each.data) for each in reader] == sent


def test_the_live_view_notices_silence_and_marks_old_values():
    live = LiveAnalysis(Definitions(), "bus", 250_000)
    for second in range(6):
        live.add([Frame(0x705, b"\5", timestamp_s=500.0 + second)], arrival_s=second)
        live.advance(second + 0.5)
    assert live.new_findings() == []
    live.advance(10)
    assert live.new_findings() == ["5.000 s  error  Node 5: Heartbeat lost; it is due every 1 s"]
    style, text = live.lines(10, 24)[-1]
    assert (style, text.endswith("overdue, was heartbeat operational")) == ("stale", True)
    live.add([Frame(0x705, b"\5", timestamp_s=511.0)], arrival_s=11)
    assert not any("overdue" in text or "now, since" in text for _, text in live.lines(11, 24))


def test_the_live_view_fits_its_terminal():
    live = LiveAnalysis(Definitions(), "bus", None)
    live.add([Frame(0x700 + node, b"\0") for node in range(1, 100)], arrival_s=0)
    lines = [text for _, text in live.lines(0, 24)]
    assert (len(lines), sum(text.startswith("... and") for text in lines)) == (24, 3)
