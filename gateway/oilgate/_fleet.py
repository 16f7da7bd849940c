"""Makes the faces that serve all sensors at once: store, web page, Modbus and MQTT."""

from collections.abc import Mapping, Sequence

from fieldcan import Link
from oilgate._config import GatewayConfig
from oilgate._sensor import Sensor
from oilgate.faces._face import Face


def make_fleet_faces(
    config: GatewayConfig, sensors: Sequence[Sensor], links: Mapping[str | None, Link]
) -> list[tuple[str, Face]]:
    return []
