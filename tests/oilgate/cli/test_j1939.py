"""`oilgate j1939` as its page shows it, on a hub with the example's engine."""

import contextlib
import json
import re
import shlex
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from oilgate.cli._main import build_app
from tests.support import ROOT, call_oilgate, running_oilgate

PAGE = (ROOT / "docs" / "j1939-service.md").read_text("utf-8")


@pytest.fixture(scope="module")
def engine():
    with running_oilgate("hub", "127.0.0.1:0") as hub:
        channel = hub.stdout.readline().split()[-1]
        command = [sys.executable, ROOT / "examples" / "j1939_engine.py", "slcan", channel]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert "address 0" in process.stdout.readline()
                yield channel, process.stdout
            finally:
                process.terminate()


@pytest.fixture(autouse=True)
def quick_claims(monkeypatch):
    for module in ("_claiming", "service._tool"):
        monkeypatch.setattr(f"fieldcan.j1939.{module}.CONTENTION_S", 0.01)


def oilgate(words, channel, stdin=""):
    with contextlib.chdir(ROOT):
        return CliRunner().invoke(build_app(), [*shlex.split(words), "-i", "slcan", "-c", channel], stdin)


def test_nothing_is_erased_or_sent_without_consent(engine):
    for words in ("clear 0", "send TSC1 OverrideMode=2 --to 0"):
        assert "not confirmed" in str(oilgate(f"j1939 {words}", engine[0], "n\n").exception)
    [ecu] = json.loads(oilgate("j1939 codes 0 --json", engine[0]).stdout)["ecus"]
    assert (ecu["lamps"], ecu["active"][0]["name"], ecu["stored"][0]["spn"]) == (
        ["red_stop"],
        "Engine oil pressure",
        110,
    )
    assert re.search(r"\b0 engine +4711", oilgate("scan --no-canopen", engine[0]).stdout)


def test_the_page_runs_as_written(engine, capsys):
    channel, heard = engine
    steps = re.findall(r"^\$ oilgate (.*)\n((?:[^$`].*\n)*)", PAGE, re.M)
    assert len(steps) == 7
    for words, shown in steps:
        done = oilgate(words, channel)
        assert (done.exit_code, done.stderr) == (0, "")
        assert re.fullmatch(".*".join(map(re.escape, shown.split("...\n"))), done.stdout, re.S), done.stdout
    assert "'OverrideMode': 1, 'RequestedSpeed': 1200.0" in heard.readline()
    exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1].replace("socket://127.0.0.1:7100", channel), {})
    assert capsys.readouterr().out == "{'software': ['1.4.2']} Diagnostics(codes=(), lamps=())\nb'Made-up'\n"


@pytest.mark.parametrize(
    ("words", "why"),
    [
        ("request hourz", "there are HOURS"),
        ("send TSC1 OverrideMode=1 OverrideMode=2 --to 0", "each signal once"),
        ("memory write 0 0 1", "pairs of hex digits"),
        ("memory read 0 0 1 --key examples/j1939_ecu.py", r"no function key\(seed\)"),
    ],
)
def test_a_wrong_call_is_one_line_before_the_bus_is_opened(words, why):
    with contextlib.chdir(ROOT):
        done = call_oilgate("j1939", *words.split(), "-i", "slcan", "-c", "socket://127.0.0.1:0")
    assert done.returncode and re.fullmatch(f"oilgate: error: .*{why}.*\n", done.stderr)
