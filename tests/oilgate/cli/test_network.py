"""`oilgate network` and `oilgate firmware`."""

import json
import shutil
import sys

import pytest

from fieldcan import Link
from fieldcan.canopen import BlockingDevice, NmtState
from tests.support import ROOT, running_oilgate, wait_until

NODE = '[[node]]\nid = 5\ndcf = "pump.eds"\n'


@pytest.fixture
def file(tmp_path):
    shutil.copy(ROOT / "examples" / "pump.eds", tmp_path)
    return tmp_path / "network.toml"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
def test_the_example_runs_on_a_hub(hub_channel):
    command = ("network", ROOT / "examples" / "network.toml", "--json", "-i", "slcan", "-c", hub_channel)
    with Link("slcan", hub_channel) as link, BlockingDevice(link, 5, ROOT / "examples" / "pump.eds") as pump:
        pump.start()
        with running_oilgate(*command) as manager:
            states = {}
            while states != {5: "operational", 6: "missing"}:
                status = json.loads(manager.stdout.readline())
                states[status["node_id"]] = status["state"]
            assert (pump.nmt_state, pump.get(0x1017)) == (NmtState.OPERATIONAL, 200)
        wait_until(lambda: pump.nmt_state is NmtState.PRE_OPERATIONAL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("format = 2\n" + NODE, "format: is 2"),
        ("format = 1\n", "node: is missing"),
        (NODE.replace("5", "128"), "node[1].id: should be less than or equal to 127"),
        (NODE + "mandatroy = true\n", "did you mean mandatory"),
        (NODE + NODE.replace("pump.", "none."), "node[2].dcf: "),
        (NODE * 2, "both have the ID 5"),
        ("sync_counter = 1\n" + NODE, "2 to 240"),
    ],
)
def test_a_wrong_file_gets_one_line_before_any_frame(oilgate, peer, file, text, cause):
    file.write_text(text)
    result = oilgate("network", file)
    assert (result.code, result.stderr.count("\n"), peer.collect()) == (1, 1, [])
    assert f"{file}: " in result.stderr and cause in result.stderr


def test_checking_sends_nothing(oilgate, peer, file):
    file.write_text(NODE)
    assert (oilgate("network --check", file).code or 0, peer.collect()) == (0, [])


def test_firmware_asks_first_and_shows_progress(oilgate, open_link, tmp_path):
    entries = "[1000]\nDataType=7\nDefaultValue=0\n[1F50sub1]\nDataType=15\nAccessType=rw\n"
    (tmp_path / "a.eds").write_text(entries + "[1F51sub1]\nDataType=5\nAccessType=rw\nDefaultValue=1\n")
    (tmp_path / "a.bin").write_bytes(image := bytes(range(256)) * 8)
    with BlockingDevice(open_link(), 4, tmp_path / "a.eds") as device:
        for index in (0x1F50, 0x1F51):
            device.on_write((index, 1), lambda _: None)
        device.start()
        refused = oilgate("firmware 4", tmp_path / "a.bin", stdin="n\n")
        assert (refused.code, device.get((0x1F51, 1)), device.get((0x1F50, 1)) or None) == (1, 1, None)
        result = oilgate("firmware 4 --yes", tmp_path / "a.bin")
        assert (result.code or 0, device.get((0x1F50, 1)), device.get((0x1F51, 1))) == (0, image, 1), result.stderr
    assert "took 2,048 bytes" in result.stdout and "40 %" in result.stderr
