"""What readings are called, and how cleanliness compares with a target."""

import functools
from collections.abc import Collection, Mapping
from typing import Literal

from oilgate._errors import ConfigError
from oilgate.config._limits import ISO_CODE, parse_target
from oilgate.sensor._sensor import Identity
from oilgate.sensor._values import Values
from oilgate.store._entries import SensorInfo

SENSOR_TITLES = ("Sensor", "Serial number", "Firmware", "Calibration")
GROUPS = {"Cleanliness (ISO 4406)": ISO_CODE, "Particles per ml": ("Conc4um", "Conc6um", "Conc14um", "Conc21um")}
# By name and unit, since another device's T may be a torque. In the order in which they matter.
OIL_VALUES = {
    ("RH", "%"): "Water saturation",
    ("AH", "ppm"): "Water content",
    ("T", "°C"): "Temperature",
    ("RUL", "h"): "Oil life left",
    ("AP", "%"): "Oil ageing",
    ("L", "%"): "Oil level",
    ("TDN", ""): "Tan Delta number",
    ("Condition", "%"): "Oil condition",
    ("OilT", "°C"): "Oil temperature",
    ("OilPressure", "kPa"): "Oil pressure",
    ("NAS", ""): "NAS class",
}

Limits = Mapping[str, Mapping[str, float]]
"""By reading, its bounds such as `warning_above`, and `hysteresis`."""


def number_text(number: float, *, is_class: bool = False) -> str:
    """The classes 00 and 000 count as -1 and -2."""
    return "0" * (1 - int(number)) if is_class and number in (-1, -2) else f"{number:.7g}"


def code_text(values: Mapping[str, object]) -> str | None:
    """`18/16/13`, with a dash for a size that is left out."""
    codes = [values.get(name) for name in ISO_CODE]
    parts = [f"{code:g}" if isinstance(code, int | float) else "-" for code in codes]
    return None if set(parts) == {"-"} else "/".join(parts)


@functools.lru_cache(256)
def target_codes(target: str | None) -> Mapping[str, int]:
    """Empty without a target, and for one from a collector's machine that cannot be read."""
    try:
        return parse_target(target) if target else {}
    except ConfigError:
        return {}


def codes_over(values: Values, target: Mapping[str, float]) -> float | None:
    """By how many codes the worst size is above its target: 0 or less is on target. None if a size has no value."""
    over = [code - most for name, most in target.items() if isinstance(code := values.get(name), int | float)]
    return max(over) if over and len(over) == len(target) else None


def calibration_of(active: Collection[str], hours: float | None) -> Literal["overdue", "due"] | None:
    """By the names of the status bits that are set, and the hours to calibration."""
    if "calibration_overdue" in active:
        return "overdue"
    return "due" if "calibration_due" in active or hours == 0 else None


def sensor_row(sensor: Identity | SensorInfo, active: Collection[str], hours: float | None) -> list[str]:
    """Under `SENSOR_TITLES`."""
    calibration = calibration_of(active, hours) or (f"due in {hours:,.0f} h" if hours else "no reminder reported")
    name = f"{sensor.vendor} {sensor.product or sensor.model}"
    return [name, str(sensor.serial_number or "not known"), sensor.firmware or "", calibration]
