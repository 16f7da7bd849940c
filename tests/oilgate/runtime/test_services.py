"""The flags, the config's tables and the examples, and all four faces in one real gateway."""

import configparser
import json
import re
import shlex
import subprocess
import sys
import urllib.request

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oilgate._errors import ConfigError
from oilgate._support.toml import validate
from oilgate.config._gateway import GatewayConfig, load_config
from oilgate.config._services import parse_broker
from oilgate.runtime._services import make_fleet_faces
from tests.rigs.puppet import Puppet, stored
from tests.support import ROOT, free_port, run_oilgate, running_oilgate, wait_until

pytestmark = pytest.mark.usefixtures("short_pauses")

ROUTES = [{"source": "sim:opcom"}, {"source": "sim:opcom@2", "name": "pump"}]


def config_with(**tables):
    return validate({"route": ROUTES, **tables}, GatewayConfig)


def test_the_example_config_loads_with_and_without_its_commented_keys(tmp_path):
    config = load_config(example := ROOT / "examples/gateway.toml")
    assert config.modbus.unit_names([route.name for route in config.route]) == {1: "Return line", 2: "Tank"}
    assert (config.store.keep_days, config.web.address, config.mqtt.gateway) == (400, "127.0.0.1:8080", "crane-7")
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", example.read_text("utf-8")).replace('"mqtt://', '"mqtts://')
    (whole := tmp_path / "gateway.toml").write_text(text, "utf-8")
    assert load_config(whole).mqtt.key_file == tmp_path / "crane-7.key"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no systemd")
def test_the_units_command_runs_and_prints_no_password(monkeypatch):
    monkeypatch.setenv("OILGATE_MQTT_USERNAME", "crane-7")
    monkeypatch.setenv("OILGATE_MQTT_PASSWORD", "s3cret")
    unit = configparser.ConfigParser()
    unit.read(ROOT / "examples/oilgate.service")
    _, *arguments, _ = shlex.split(unit["Service"]["ExecStart"])
    result = run_oilgate(*arguments, ROOT / "examples/gateway.toml", "--check")
    assert f"/var/lib/{unit['Service']['StateDirectory']}/" in json.loads(result.stdout)["store"]["path"]
    assert "s3cret" not in result.stdout + result.stderr


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"mqtt": {"url": "mqtt://me:s3cret@host"}}, "set OILGATE_MQTT_PASSWORD"),
        ({"mqtt": {"url": "me:s3cret/#@host"}}, "set OILGATE_MQTT_PASSWORD"),
        ({"mqtt": {"url": "mqtt://me:s3cret"}}, "write the broker as"),
        ({"mqtt": {"url": "mqtt://host?password=s3cret"}}, "nothing follows"),
        ({"mqtt": {"url": "mqtt://host", "password": "s3cret"}}, "did you mean password_file"),
        ({"mqtt": {"url": "mqtt://host", "ca_file": "ca.pem"}}, "begin the url with mqtts://"),
        ({"mqtt": {"url": "mqtt://host", "gateway": "a/#"}}, "does not suit a topic"),
        ({"modbus": {"address": 502, "units": {"pmup": 1}}}, "no route is called 'pmup'; there are sim:opcom, pump"),
        ({"modbus": {"address": 502, "units": {"pump": 1, "sim:opcom": 1}}}, "both have unit 1"),
        ({"web": {"address": "everywhere"}}, "web.address: 'everywhere' is no address"),
        ({"web": {"address": 80, "hosts": ["http://a"]}}, "'http://a' is no host name"),
        ({"mqtt": {"url": "mqtt://host", "version": 3}}, "should be 'auto', '5' or '3.1.1'"),
        ({"store": {"path": "a.db", "keep_days": -1}}, "store.keep_days: should be greater"),
    ],
)
def test_mistakes_are_named_without_repeating_a_password(tables, message):
    with pytest.raises(ConfigError, match=message) as caught:
        config_with(**tables)
    assert "s3cret" not in str(caught.value)


def test_broker_urls():
    assert parse_broker("mqtt://Broker.example.com/") == (("broker.example.com", 1883), False, None)
    assert parse_broker(" MQTTS://a%40b@[::1] ") == (("::1", 8883), True, "a@b")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from(["", "mqtt://", "mqtts://"]), st.text("ab1.:@[]/%#? \0ü\u2100", max_size=12))
def test_any_url_is_a_broker_or_our_error(scheme, rest):
    try:
        assert 0 < parse_broker(scheme + rest).address.port < 65536
    except ConfigError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("extra", "module", "table"),
    [
        ("web", "aiohttp", {"address": 0}),
        ("modbus", "pymodbus", {"address": 0}),
        ("mqtt", "paho.mqtt", {"url": "mqtt://127.0.0.1"}),
    ],
)
def test_a_missing_extra_names_the_pip_command(monkeypatch, extra, module, table):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ConfigError, match=re.escape(f'pip install ".[{extra}]"')):
        make_fleet_faces(config_with(**{extra: table}), [Puppet()], {})


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_gateway_that_starts_on_a_disk_that_takes_nothing_serves_and_catches_up(path):
    import resource

    def limit_files(pid, size_bytes):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (size_bytes, resource.RLIM_INFINITY))

    def state():
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/api/sensors") as response:
            return json.load(response)

    flags = ["--route", "sim:opcom", "--sim-speed", 0, "--store", path, "--web", "127.0.0.1:0", "--modbus", 0]
    flags += ["--mqtt", f"mqtt://127.0.0.1:{free_port()}"]
    with running_oilgate("gateway", *flags, stderr=subprocess.PIPE, preexec_fn=lambda: limit_files(0, 0)) as gateway:
        log = ""
        while not (match := re.search(r"http://\S+", log)):
            log += (line := gateway.stderr.readline())
            assert line, log
        url = match[0]
        assert log.count("cannot write the store") == 1
        assert (state()["store"]["ok"], state()["sensors"][0]["state"]) == (False, "alive")
        limit_files(gateway.pid, resource.RLIM_INFINITY)
        wait_until(lambda: state()["store"]["ok"] and stored(path, "reading"), 60)
    assert gateway.returncode == 0
