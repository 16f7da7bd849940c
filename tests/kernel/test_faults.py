"""What befalls an interface under a running gateway."""

import contextlib
import re
import time

import pytest

from tests.kernel.guest import Plant, SerialAdapter, add_vcan, ask, readings, sh, vcan

OUTAGE_S = 2  # several attempts to reopen


@pytest.fixture
def plant():
    with vcan("vcan0"), contextlib.ExitStack() as stack:
        yield Plant(stack, "vcan0", "vcan0")


def live_through(plant, cause, remedy):
    """An outage during which the LubCos raises an alarm."""
    before = readings(plant.LUBCOS_DIRECT)["ERC"]
    cause()
    try:
        for source in ("canopen:10", "canopen:100", "j1939:128"):
            plant.gateway.wait_for_log(f"{source} is lost")
        ask(plant.LUBCOS_DIRECT, "WLimT20.0")
        time.sleep(OUTAGE_S)
        assert [ask(port, "RVal")[:5] for port in plant.PORTS] == [b"?RVal"] * 3
        assert ask(plant.OPCOM, "WMtime77").startswith(b"?WMtime77")
    finally:
        remedy()
    _, by_canopen, by_j1939 = plant.wait_until_served()
    assert before != readings(plant.LUBCOS_DIRECT)["ERC"] == by_canopen["ERC"] == by_j1939["ERC"]
    assert ask(plant.OPCOM, "RMtime").startswith(b"Mtime:60[s]")  # the refused write has not come late
    assert len(re.findall(r"WARNING \S+ is lost", plant.gateway.log)) == 3


def assert_said_once(plant, *texts):
    for process in (plant.sensors, plant.gateway):
        process.wait_for_log(texts[-1])
        assert [process.log.count(text) for text in texts] == [1] * len(texts)


def test_down_and_up(plant):
    live_through(plant, lambda: sh("ip link set vcan0 down"), lambda: sh("ip link set vcan0 up"))
    assert_said_once(plant, "socketcan vcan0 is down: ", "socketcan vcan0 is back")


def test_deleted_and_made_again(plant):
    live_through(plant, lambda: sh("ip link delete vcan0"), lambda: add_vcan("vcan0"))
    assert_said_once(plant, "socketcan vcan0 is down: ", "socketcan vcan0 is back")


def test_a_send_buffer_that_stays_full(plant):
    live_through(
        plant, lambda: sh("tc qdisc add dev vcan0 root pfifo limit 0"), lambda: sh("tc qdisc del dev vcan0 root")
    )
    assert_said_once(plant, "send buffer stays full", "takes frames again")
    assert "vcan0 is down" not in plant.gateway.log


def test_bus_off():
    with contextlib.closing(SerialAdapter()) as adapter, contextlib.ExitStack() as stack:
        name = adapter.interface
        plant = Plant(stack, name, name)
        live_through(plant, adapter.go_bus_off, lambda: (sh(f"ip link set {name} down"), sh(f"ip link set {name} up")))
        assert_said_once(plant, f"{name} is down: bus-off", f"{name} is back")
