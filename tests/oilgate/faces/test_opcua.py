"""The OPC UA face, through asyncua's client and through open62541's (the package o6)."""

import asyncio
import contextlib
import importlib.util
import json
import os
import re
import subprocess
import sys
import uuid

import pytest
import pytest_asyncio
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.crypto.uacrypto import CertProperties

from fieldcan import Link
from oilgate import ConfigError, Gateway
from oilgate.runtime._services import make_fleet_faces
from oilgate.sensor._alerts import Alert
from tests.rigs.j1939_wire import Wire
from tests.support import ROOT, program, run_oilgate, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

OPEN62541_CLIENT = """
import json, sys, o6
url, *security = sys.argv[1:]
options = dict(zip(["certificate", "privateKey"], security))
if security:
    options |= dict(trustList=security[2:], securityMode=o6.SecurityMode.SIGN_AND_ENCRYPT, applicationUri="urn:plc")
with o6.Client(url, **options) as client:
    read = lambda name: client.read("nsu=urn:oilgate:sensors;s=" + name)
    print(json.dumps([float(read("oil.T")), read("oil/Info.State"), read("oil.T/EngineeringUnits").displayName.text]))
"""


def config(channel="unused", **keys):
    routes = [
        {"source": "sim:lubcos-h2o", "name": "oil"},
        {"source": "sim:opcom"},
        {"source": "sim:lubcos-level", "name": "guarded", "read_only": True},
        {"source": "j1939:0/engine", "name": "engine"},
        {"source": "canopen:77/opcom", "name": "absent"},
    ]
    bus = {"interface": "virtual", "channel": channel}
    return {"bus": bus, "route": routes, "simulation": {"speed": 0, "records": 2}, "opcua": {"address": 0}} | keys


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site():
    """One server for most tests, since asyncua takes seconds to start."""
    async with Gateway(config(channel := uuid.uuid4().hex)) as gateway, Client(gateway.faces[0].location) as client:
        with Link("virtual", channel) as link:
            yield gateway, lambda name: client.get_node(ua.StringNodeId(name, 2)), client, Wire(link)


class Heard(list):
    def datachange_notification(self, _node, value, data):
        self.append((value, data.monitored_item.Value.StatusCode.name))


async def read(node):
    value = await node.read_data_value(raise_on_bad_status=False)
    return value.Value.Value, value.StatusCode.name


async def with_open62541(*arguments):
    """In a process of its own, since o6 ends the one that imports it after ten minutes."""
    if importlib.util.find_spec("o6") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("o6 is not installed")
    command = [sys.executable, "-c", OPEN62541_CLIENT, *map(str, arguments)]
    done = await asyncio.to_thread(subprocess.run, command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


async def test_a_route_is_an_object_with_its_readings(site):
    gateway, node, client, _ = site
    names = [(await each.read_browse_name()).Name for each in await client.nodes.objects.get_children()]
    assert names[-5:] == ["oil", "sim:opcom", "guarded", "engine", "absent"]
    for sensor in gateway.sensors[:3]:
        variables = {
            (await one.read_browse_name()).Name: (await read(one))[0] for one in await node(sensor.name).get_variables()
        }
        assert variables == {name: sensor.valid_values()[name] for name in sensor.model.reading_names}
    value = await node("oil.T").read_data_value()
    assert value.SourceTimestamp.timestamp() == pytest.approx(gateway.sensor("oil").latest().received_at, abs=5)
    unit = await (await node("oil.T").get_child("0:EngineeringUnits")).read_value()
    assert (unit.DisplayName.Text, unit.UnitId) == ("°C", 4408652)
    assert await read(node("oil/Info.SerialNumber")) == (str(gateway.sensor("oil").identity.serial_number), "Good")


async def test_open62541_reads_it(site):
    gateway = site[0]
    assert await with_open62541(gateway.faces[0].location) == [
        gateway.sensor("oil").latest().values["T"],
        "alive",
        "°C",
    ]


async def test_a_subscriber_hears_of_a_drift_a_missing_value_and_a_loss_despite_its_deadband(site, monkeypatch):
    gateway, node, client, wire = site
    assert await read(node("engine/Info.State")) == ("never seen", "Good")
    assert (
        await read(node("engine.CoolantT")) == await read(node("absent.ISO4um")) == (None, "BadWaitingForInitialData")
    )
    wire.send("18FEEE00#82FF202CFFFFFFFF")
    await gateway.sensor("engine").wait_alive(20)
    [name] = [name for name, value in gateway.sensor("engine").latest().values.items() if value == 80]
    assert await read(node(f"engine.{name}")) == (80, "Good")
    subscription = await client.create_subscription(20, heard := Heard())
    await subscription.deadband_monitor(node(f"engine.{name}"), 5)
    for word, wanted in (("402C", (81, "Good")), ("FFFF", (None, "BadNoData")), ("202C", (80, "Good"))):
        heard.clear()
        wire.send(f"18FEEE00#82FF{word}FFFFFFFF")
        await until(lambda: wanted in heard)  # noqa: B023
    monkeypatch.setattr("oilgate.sources._arrivals.Slot.timeout_s", 0.2)
    await until(lambda: heard[-1] == (None, "BadNoCommunication"))
    assert await read(node("engine/Info.Light")) == (None, "BadNoCommunication")
    assert await read(node("engine/Info.State")) == ("lost", "Good")


async def test_an_invalid_result_is_bad(site):
    gateway, node, *_ = site
    sensor = gateway.sensor("sim:opcom")
    valid = dict(sensor.latest().values)
    sensor.report_values(valid | dict.fromkeys(["ISO4um", "ISO6um", "ISO14um", "ISO21um"], 0))
    assert await read(node("sim:opcom.ISO4um")) == (None, "BadSensorFailure")
    assert await read(node("sim:opcom/Info.Problem")) == (sensor.invalid, "Good")
    sensor.report_values(valid)
    assert await read(node("sim:opcom.ISO4um")) == (valid["ISO4um"], "Good")


async def test_a_replacement_of_another_model_leaves_no_old_value_good(site):
    gateway, node, *_ = site
    sensor, other = gateway.sensor("guarded"), gateway.sensor("sim:opcom")
    earlier = sensor.model, sensor.identity, sensor.latest().values
    sensor.report_alive(other.model, other.identity, other.latest().values)
    assert await read(node("guarded.ISO4um")) == (other.latest().values["ISO4um"], "Good")
    assert await read(node("guarded.RH")) == (None, "BadNoData")
    sensor.report_alive(*earlier)
    assert await read(node("guarded.RH")) == (earlier[2]["RH"], "Good")


async def test_settings_and_actions_reach_the_sensor(site):
    gateway, node, *_ = site
    sensor, setting, changes = gateway.sensor("sim:opcom"), node("sim:opcom/Settings.Mtime"), []
    sensor.subscribe_changes(lambda change: changes.append((change.name, change.value)))
    await setting.write_value(120.0)
    with pytest.raises(ua.uaerrors.BadOutOfRange):
        await setting.write_value(1.0)
    with pytest.raises(ua.uaerrors.BadDeviceFailure):  # only in button mode
        await node("sim:opcom").call_method(node("sim:opcom/start"))
    await node("sim:opcom/Settings.StartMode").write_value(2)
    await node("sim:opcom").call_method(node("sim:opcom/start"))
    assert changes == [("Mtime", 120), ("StartMode", 2), ("start", None)]
    assert await read(setting) == (120, "Good")
    await (await site[2].create_subscription(20, heard := Heard())).subscribe_data_change(setting)
    await sensor.set("Mtime", 90)
    await until(lambda: (90, "Good") in heard)


async def test_stale_readings_are_uncertain(site, monkeypatch):
    gateway, node, *_ = site
    sensor = gateway.sensor("oil")
    monkeypatch.setattr(type(sensor), "alerts", (Alert("time_stands_still", "stale", "its clock stands still"),))
    sensor.report_values({**sensor.latest().values, "T": 61.5})
    assert await read(node("oil.T")) == (61.5, "UncertainLastUsableValue")


async def test_a_message_beyond_the_bound_ends_only_its_connection(site):
    gateway, node, *_ = site
    reader, writer = await asyncio.open_connection("127.0.0.1", int(gateway.faces[0].location.rpartition(":")[2]))
    writer.write(b"HELF" + (1 << 30).to_bytes(4, "little") + bytes(4 << 20))
    with contextlib.suppress(ConnectionError), contextlib.closing(writer):
        assert await asyncio.wait_for(reader.read(), 20) == b""
    assert await read(node("oil/Info.State")) == ("alive", "Good")


async def test_what_cannot_be_written_or_called(site):
    gateway, node, *_ = site
    setting = next(each.name for each in gateway.sensor("guarded").model.settings if each.writable)
    for name in ("oil.T", f"guarded/Settings.{setting}"):
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await node(name).write_value(1.0)
    assert await node("guarded").get_methods() == []
    assert node("sim:opcom/clear_history") not in await node("sim:opcom").get_methods()


@pytest.mark.parametrize(
    ("address", "keys", "read_only"),
    [("0.0.0.0:0", {}, True), ("0.0.0.0:0", {"allow_writes": True}, False), (0, {"read_only": True}, True)],
)
async def test_the_usual_rules_make_it_read_only(address, keys, read_only):
    """Made, and never started."""
    [(_, face)] = make_fleet_faces(Gateway(config(opcua={"address": address}, **keys)).config, [], {})
    assert face.read_only is read_only


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """By the command in the manual."""
    folder = tmp_path_factory.mktemp("keys")
    command = re.search(r"^openssl (.*?)\n```", (ROOT / "docs" / "opcua.md").read_text("utf-8"), re.M | re.S)[1]
    for name in ("gateway", "plc", "stranger"):
        words = command.replace("\\\n", "").replace("urn:crane-7:oilgate", f"urn:{name}").replace("opcua.", f"{name}.")
        subprocess.run([program("openssl"), *words.split()], cwd=folder, check=True, capture_output=True)
    (folder / "trusted").mkdir()
    (folder / "trusted" / "plc.CRT").write_text((folder / "plc.pem").read_text(), "utf-16", newline="\r\n")
    return folder


def secured(keys, **changes):
    files = {"cert_file": "gateway.pem", "key_file": "gateway.key", "trusted_clients": "trusted"} | changes
    return config(opcua={"address": 0, **{key: str(keys / name) for key, name in files.items()}})


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def secure_url(keys):
    async with Gateway(secured(keys)) as gateway:
        yield gateway.faces[0].location


async def signing(url, keys, name):
    client, key = Client(url), CertProperties(keys / f"{name}.key", "pem")
    await client.set_security(SecurityPolicyBasic256Sha256, keys / f"{name}.pem", key)
    return client


@contextlib.asynccontextmanager
async def plain_channel(url):
    """As clients open it to ask for the endpoints."""
    client = Client(url)
    await client.connect_sessionless()
    try:
        yield client
    finally:
        await client.disconnect_sessionless()


async def test_with_certificates_only_a_trusted_client_is_served(secure_url, keys, caplog):
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        await (await signing(secure_url, keys, "stranger")).connect()
    assert "not in trusted_clients" in caplog.text
    with pytest.raises(ua.UaError):
        await Client(secure_url).connect()
    assert (await with_open62541(secure_url, keys / "plc.pem", keys / "plc.key", keys / "gateway.pem"))[1] == "alive"


async def test_a_plain_channel_that_is_not_offered_gives_the_endpoints_and_nothing_else(secure_url, caplog):
    """`Client.connect` would give up by itself, at finding no plain endpoint."""
    async with plain_channel(secure_url) as client:
        modes = {endpoint.SecurityMode for endpoint in await client.get_endpoints()}
        assert modes == {ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt}
        await client.uaclient.create_session(ua.CreateSessionParameters(EndpointUrl=secure_url))
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.uaclient.activate_session(ua.ActivateSessionParameters())
        assert "neither signs nor encrypts" in caplog.text
        with pytest.raises(ua.uaerrors.BadSessionNotActivated):
            await client.get_node(ua.StringNodeId("oil.T", 2)).read_value()
        with pytest.raises(ua.uaerrors.BadServiceUnsupported):
            await client.uaclient.register_server(ua.RegisteredServer(ServerNames=[ua.LocalizedText("another")]))


async def test_each_session_has_a_long_token_of_its_own_which_resumes_it(site):
    url = site[0].faces[0].location
    async with plain_channel(url) as one, plain_channel(url) as other, plain_channel(url) as later:
        tokens = [(await client.create_session()).AuthenticationToken for client in (one, other)]
        assert [(each.NodeIdType, len(each.Identifier)) for each in tokens] == [(ua.NodeIdType.ByteString, 32)] * 2
        assert sum(a != b for a, b in zip(*(each.Identifier for each in tokens), strict=True)) > 16
        with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
            await later.uaclient.activate_session(ua.ActivateSessionParameters())
        later.uaclient.protocol.authentication_token = tokens[0]
        await later.uaclient.activate_session(ua.ActivateSessionParameters())
        assert await read(later.get_node(ua.StringNodeId("oil/Info.State", 2))) == ("alive", "Good")


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"key_file": "plc.key"}, "is not the key of"),
        ({"key_file": "gateway.pem"}, "no private key"),
        ({"cert_file": "gateway.key"}, "no certificate"),
        ({"trusted_clients": "absent"}, "no folder with certificates"),
    ],
)
async def test_a_wrong_file_is_named(keys, changes, why):
    with pytest.raises(ConfigError, match=why):
        await Gateway(secured(keys, **changes)).__aenter__()


async def test_a_gateway_without_it_does_not_load_it():
    check = "import sys, oilgate.runtime._gateway; sys.exit('asyncua' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
    checked = run_oilgate("gateway", "--route", "sim:opcom", "--opcua", "127.0.0.1:0", "--check")
    assert json.loads(checked.stdout)["opcua"] == {"address": "127.0.0.1:0"}
