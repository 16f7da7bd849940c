"""Oil sensors on CANopen, J1939 and RS232, behind one interface."""

from typing import TYPE_CHECKING

from fieldcan._lazy import lazy_exports
from oilgate._errors import CommandFailed, ConfigError, InvalidValue, NotSupported, OilgateError, SensorOffline

if TYPE_CHECKING:
    from oilgate._blocking import BlockingSensor
    from oilgate._routes import open_sensor
    from oilgate._sensor import HistorySize, Identity, Reading, Record, Sensor, SensorEvent

__all__ = [
    "BlockingSensor",
    "CommandFailed",
    "ConfigError",
    "HistorySize",
    "Identity",
    "InvalidValue",
    "NotSupported",
    "OilgateError",
    "Reading",
    "Record",
    "Sensor",
    "SensorEvent",
    "SensorOffline",
    "open_sensor",
]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        __name__,
        {
            "_blocking": ["BlockingSensor"],
            "_routes": ["open_sensor"],
            "_sensor": ["HistorySize", "Identity", "Reading", "Record", "Sensor", "SensorEvent"],
        },
    )
