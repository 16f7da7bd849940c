import sys

import pytest

from oilgate import ConfigError
from oilgate._support.address import Address
from oilgate.config._gateway import load_config, routes_from_flags
from oilgate.config._specs import CanopenSpec, J1939Spec, SerialSpec, SimulatedSpec, TcpSpec, parse_face, parse_source
from oilgate.runtime._routes import is_read_only

# Users keep such files: this one must load in every later release.
FORMAT_1 = """format = 1
interval = 0.5
missing = "zero"
read_only = false
allow_writes = false
cia309 = ["tcp://127.0.0.1:4309"]

[bus]
interface = "socketcan"
channel = "can0"
bitrate = 250000

[buses.engine]
interface = "kvaser"
channel = 1
options = { single_handle = true }

[simulation]
speed = 60
records = 10

[[route]]
name = "Rücklauf"
source = "canopen:10"
faces = ["tcp://127.0.0.1:4001", "j1939:128@engine"]
layout = "opcom.toml"
auto_send = 1
fill_from_history = false
broadcast_interval = 5

[[route]]
source = "/dev/ttyUSB0"
faces = ["canopen:20"]
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "gate.toml").write_bytes(text.encode(encoding))
    return load_config(tmp_path / "gate.toml")


def test_format_1(tmp_path):
    config = load(tmp_path, FORMAT_1)
    assert (config.interval, config.bus.bitrate, config.buses["engine"].channel) == (0.5, 250_000, "1")
    assert (config.route[0].name, config.route[0].layout) == ("Rücklauf", tmp_path / "opcom.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_as_windows_editors_save_it(tmp_path, encoding):
    assert load(tmp_path, FORMAT_1.replace("\n", " \r\n") + "\x1a", encoding) == load(tmp_path, FORMAT_1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("interval = 0.5", "intervall = 0.5", "intervall: unknown key, did you mean interval"),
        ("interval = 0.5", "interval = 0", "interval: should be greater than or equal to 0.01"),
        ("interval = 0.5", "interval = 0,5", "not valid TOML: .* line 2"),
        ("interval = 0.5", "interval = true", "interval: should be a valid number"),
        ("format = 1", "format = 2", "format: is 2, .* upgrade oilgate"),
        ('channel = "can0"', "", "bus.channel: is missing"),
        ('faces = ["canopen:20"]', 'face = "canopen:20"', r"route\[2\].face: unknown key, did you mean faces"),
        ("canopen:20", "canopen:200", r"route\[2\].faces\[1\]: canopen:200: the node ID is a number from 1 to 127"),
        ("canopen:20", "tcp://:4001", r"route\[2\].faces: tcp://127.0.0.1:4001 is in route\[1\] already"),
        ("/dev/ttyUSB0", "canopen:20", "is where its own source is"),
        ("@engine", "@motor", r"route\[1\].faces: .* add \[buses.motor\]"),
        ("canopen:10", "canopen:10/opcom3", "unknown model 'opcom3'; choose from opcom"),
        ('"opcom.toml"', '"C:\\Users\\opcom.toml"', "single quotes"),
        ('"opcom.toml"', '"C:\\temp\\new.toml"', "single quotes"),
        ('"can0"', "\u201ccan0\u201d", "straight quotes"),
    ],
)
def test_a_wrong_config_names_file_key_and_remedy(tmp_path, old, new, message):
    with pytest.raises(ConfigError, match=f"gate.toml: .*{message}"):
        load(tmp_path, FORMAT_1.replace(old, new))


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        ("CANopen:0x0A/OPCom", CanopenSpec(10, "opcom")),
        ("canopen:010", CanopenSpec(10)),
        ("j1939:63/icm@engine", J1939Spec(63, "icm", "engine")),
        ("sim:lubcos-h2o@7", SimulatedSpec("lubcos-h2o", 7)),
        ("COM12@19200", SerialSpec("COM12", 19200)),
        ("/dev/ttyUSB0/opcom-2013@57600", SerialSpec("/dev/ttyUSB0", 57600, "opcom-2013")),
        ("/dev/serial/by-id/usb-FTDI_1", SerialSpec("/dev/serial/by-id/usb-FTDI_1")),
        ("socket://localhost:4001/fmsc01s0", SerialSpec("socket://localhost:4001", None, "fmsc01s0")),
    ],
)
def test_sources(text, spec):
    assert parse_source(text) == spec


@pytest.mark.skipif(sys.platform == "win32", reason="Windows' ports are no files")
def test_a_port_that_is_named_like_a_model(tmp_path):
    (tmp_path / "opcom").touch()
    assert parse_source(str(tmp_path / "opcom")) == SerialSpec(str(tmp_path / "opcom"))


def test_flags_with_one_source_make_one_route():
    routes = routes_from_flags(["sim:opcom=canopen:10", "canopen:11", "sim:opcom=tcp://:1=pty:/tmp/x"])
    assert [route["faces"] for route in routes] == [["canopen:10", "tcp://:1", "pty:/tmp/x"], []]


def test_only_loopback_takes_writes_unasked(tmp_path):
    config = load(tmp_path, FORMAT_1)
    local, anywhere = parse_face("tcp://:4001"), TcpSpec(Address("0.0.0.0", 4001))
    assert [is_read_only(config, spec) for spec in (local, anywhere)] == [False, True]
    assert not is_read_only(config.model_copy(update={"allow_writes": True}), anywhere)
    assert is_read_only(config.model_copy(update={"allow_writes": True, "read_only": True}), local)


def test_a_guessed_code_page_is_said_and_spoils_no_utf8(tmp_path, caplog):
    (tmp_path / "gate.toml").write_bytes(FORMAT_1.encode() + b"# 40 \xb0C")
    assert load_config(tmp_path / "gate.toml").route[0].name == "Rücklauf"
    assert "read as Windows-1252" in caplog.text
