"""How a measuring point stands, in a mechanic's words. The page and the report say the same."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from fieldcan.j1939 import TroubleCode
from oilgate.config._limits import ISO_CODE
from oilgate.models._model import Light, Model
from oilgate.models._registry import MODELS
from oilgate.profiles._diagnostics import DM1, EMCY
from oilgate.reports._readings import (
    GROUPS,
    OIL_VALUES,
    calibration_of,
    code_text,
    codes_over,
    number_text,
    target_codes,
)
from oilgate.sensor._limits import Bound, Limit
from oilgate.sensor._values import number_of
from oilgate.store._entries import CALIBRATION, Column, SensorInfo, shipped_model
from oilgate.store.derived._points import Point

RECENT_S = 3600.0
LONGEST_RECENT_S = 25 * 3600.0  # an OPCom may pause for a day
_DIAGNOSTICS = ("DM1Status", "EmcyStatus", "EmcyCode")
_ANY_MODEL = Model("", "", "", (), (), status_bits=DM1.status_bits + EMCY.status_bits, diagnostics=_DIAGNOSTICS)
_STALE = {"time_stands_still", "measurement_overdue"}
_ON_DEMAND = {"mode_button", "mode_digital_input"}  # a result without a date can then be of any age
_TREND_STEPS = dict.fromkeys(ISO_CODE, 0.5) | {"RH": 5}
_SEVERITIES = ("alarm", "error", "warning", "info")
RANKS: dict[Light | None, int] = {"red": 0, "yellow": 1, None: 2, "green": 3}
_LABELS = {"red": "Alarm", "yellow": "Warning", "green": "OK"}
_MOST_HEADLINES = 6


def known_model(sensor: SensorInfo | None) -> Model:
    """A store does not know the bits that a profile adds."""
    return (sensor and shipped_model(sensor.model)) or _ANY_MODEL


def columns_at(point: Point, sensor: SensorInfo | None) -> Mapping[str, Column]:
    """Of a model that is not shipped, a collector has columns only for the readings that have a unit."""
    if sensor is None or sensor.model in MODELS:
        return sensor.columns if sensor else {}
    others = (name for name in point.values if name not in sensor.columns and name != CALIBRATION)
    return {**sensor.columns, **dict.fromkeys(others, Column())}


def _trend(means: Mapping[str, Sequence[float]]) -> Literal["worse", "better", "steady"] | None:
    """Of dirt and water: about the last day of running against the last week."""
    changes = [(means[name][0] - means[name][1]) / step for name, step in _TREND_STEPS.items() if name in means]
    if not changes:
        return None
    return "worse" if max(changes) >= 1 else "better" if min(changes) <= -1 else "steady"


class Status(NamedTuple):
    description: str
    severity: str


class Condition:
    """A point as it stands at `now`. `model` is that of a live sensor."""

    def __init__(self, point: Point, sensor: SensorInfo | None, now: float, model: Model | None = None) -> None:
        self.point, self.sensor, self.now = point, sensor, now
        self.columns = columns_at(point, sensor)
        self._model = model or known_model(sensor)
        recent_s = min(max(3 * (point.interval_s or 0), RECENT_S), LONGEST_RECENT_S)
        # A date in the future is a wrong clock's, and would stay recent for as long as that is wrong.
        is_heard = point.last_seen is not None and abs(now - point.last_seen) <= recent_s
        is_fresh = point.measured_at is not None and abs(now - point.measured_at) <= recent_s
        is_stale = any(alert["name"] in _STALE for alert in point.alerts)
        is_doubtful = is_stale or (point.is_bound and not _ON_DEMAND.isdisjoint(point.active))
        self.is_online = point.state == "alive" and is_heard
        self.is_recent = self.is_online and is_fresh and not is_doubtful and point.invalid is None
        is_shown = self.is_recent if point.light == "green" else self.is_online
        self.light: Light | None = point.light if is_shown else None
        self.over = codes_over(point.values, target_codes(point.target))
        self.trend = _trend(point.means)

    @property
    def rank(self) -> tuple[Any, ...]:
        """The worst first. Of those without a light, first the ones that had trouble when last heard."""
        point, dirt = self.point, -max(self.over or 0, 0)
        return RANKS[self.light], min(RANKS[point.light], 2), dirt, self.trend != "worse", point.machine, point.name

    @property
    def label(self) -> str:
        if not self.is_online:
            return "Not found" if self.point.last_seen is None else "Offline"
        return _LABELS.get(self.light or "", "No status" if self.is_recent else "No result")

    @property
    def since(self) -> float | None:
        """When it came to have its label."""
        if self.is_online:
            return self.point.light_since if self.light else None
        return self.point.state_since if self.point.state == "lost" else self.point.last_seen

    @property
    def problem(self) -> str | None:
        """Why it has no recent result."""
        if not self.is_online:
            return self.point.problem or ("it has fallen silent" if self.point.last_seen else "it has sent nothing yet")
        age = "may be old" if self.point.is_bound else "is old"
        old = "it has not measured yet" if self.point.measured_at is None else f"its last measurement {age}"
        return None if self.is_recent else self.point.invalid or old

    @property
    def calibration(self) -> Literal["overdue", "due"] | None:
        return calibration_of(self.point.active, self.point.calibration_h)

    def oil_value(self, name: str, unit: str) -> float | None:
        value = self.point.values.get(name)
        return value if isinstance(value, int | float) and self.columns.get(name, Column()).unit == unit else None

    def label_of(self, name: str) -> str:
        quantity, unit = self._model.quantities.get(name), self.columns.get(name, Column()).unit
        told: Mapping[str, str] = self.point.memo.get("descriptions", {})
        return OIL_VALUES.get((name, unit)) or (quantity and quantity.description) or told.get(name) or name

    def text_of(self, name: str) -> str:
        value, column = self.point.values.get(name), self.columns.get(name, Column())
        if isinstance(value, int) and column.hex_digits:
            value = f"0x{value:0{column.hex_digits}X}"
        elif isinstance(value, int | float) and column.decimals:
            value = f"{value:z.{column.decimals}f}" if abs(value) < 1e12 else f"{value:.7g}"
        return "\u2013" if value is None else f"{value} {column.unit}".rstrip()

    def severity_of(self, *names: str) -> str:
        crossed = {bound.severity for name, bound in self._crossed() if name in names}
        return min(crossed, default="") if self.is_online else ""

    def limit_text(self, name: str, bound: Bound) -> str:
        column = self.columns.get(name, Column())
        value = f"{number_text(bound.value, is_class=column.is_class)} {column.unit}".rstrip()
        return f"{bound.side} its {bound.severity} limit of {value}"

    def status(self) -> list[Status]:
        """As last heard, the gravest first."""
        point, crossed = self.point, self._crossed()
        worded = {f"{name}_{bound.key}" for name, bound in crossed}
        # A later release's gateway may send a severity that this one does not know.
        found = [
            Status(each["description"], each["severity"] if each["severity"] in _SEVERITIES else "warning")
            for each in point.alerts
            if each["name"] not in worded
        ]
        if point.target and (severity := min((b.severity for name, b in crossed if name in ISO_CODE), default="")):
            is_over = self.is_recent and (self.over or 0) > 0
            found.append(Status(f"Oil {'is' if is_over else 'was'} dirtier than its target", severity))
        for name, bound in crossed:
            if not (point.target and name in ISO_CODE):
                is_beyond = self.is_recent and Limit((bound,)).crossed(point.values.get(name))
                words = self.limit_text(name, bound)
                words = words if is_beyond else f"was {words}{', and is not far enough back yet' * self.is_recent}"
                found.append(Status(f"{self.label_of(name)} {words}", bound.severity))
        active_bits = (bit for bit in self._model.status_bits if bit.name in point.active)
        bits = {bit.name: Status(bit.description, bit.severity) for bit in active_bits}
        for name in [name for name in point.active if name not in {alert["name"] for alert in point.alerts}]:
            guess = Status(name.replace("_", " ").capitalize(), "info" if point.light == "green" else "warning")
            found.append(bits.get(name, guess))
        return sorted(found, key=lambda status: _SEVERITIES.index(status.severity))

    def reasons(self) -> list[str]:
        """Why it needs attention."""
        if self.light == "green":
            return []
        reasons = [status.description for status in self.status() if status.severity != "info"]
        problem = self.problem
        return list(dict.fromkeys([problem[:1].upper() + problem[1:], *reasons] if problem else reasons))

    def headline(self) -> list[tuple[str, str, str]]:
        """Label, text and severity of the values that matter: trouble first, and then the oil."""
        values, found = self.point.values, []
        if code := code_text(values):
            target = f", target {self.point.target}" if self.point.target else ""
            found.append((f"ISO 4406{target}", code, self.severity_of(*ISO_CODE)))
        if isinstance(count := values.get("DM1Count"), int | float) and count:
            spn, fmi = (number_of(values.get(name)) for name in ("DM1SPN", "DM1FMI"))
            text = "unreadable" if spn is None or fmi is None else str(TroubleCode(int(spn), int(fmi)))
            found.append(("Trouble code" if count == 1 else f"First of {count:g} trouble codes", text, "warning"))
        if values.get("EmcyCode"):
            found.append(("Emergency code", self.text_of("EmcyCode"), "warning"))
        names = [name for name in self.main_readings() if values.get(name) is not None and name not in ISO_CODE]
        return [*found, *((self.label_of(n), self.text_of(n), self.severity_of(n)) for n in names[:_MOST_HEADLINES])]

    def main_readings(self) -> list[str]:
        """Those beyond a limit, the cleanliness, those with a limit, and the oil's. Else the first few."""
        oil = [name for name, unit in OIL_VALUES if self.columns.get(name, Column("?")).unit == unit]
        names = [*(name for name, _ in self._crossed()), *ISO_CODE, *self.point.limits, *oil]
        names = [name for name in dict.fromkeys(names) if name in self.columns]
        return names + self._plottable(but=names)[: max(3 - len(names), 0)]

    def series(self, *, only_main: bool = False) -> dict[str, tuple[str, ...]]:
        """What can be plotted, by its title. The first shows the gravest limit that is crossed."""
        main, found = self.main_readings(), {}
        for name in main if only_main else [*main, *self._plottable(but=main)]:
            for title, group in GROUPS.items():
                if name in group and self.columns.keys() >= set(group):
                    found[title] = group
            if not (only_main and name in (*ISO_CODE, "NAS") and ISO_CODE in found.values()):
                label = self.label_of(name)
                found[f"{label} ({name})" if label in found else label] = (name,)
        return found

    def _plottable(self, but: list[str]) -> list[str]:
        def is_number(name: str, column: Column) -> bool:
            value = self.point.values.get(name)
            return not column.hex_digits and (number_of(value) is not None or (value is None and not column.is_class))

        names = [name for name, column in self.columns.items() if name not in but and is_number(name, column)]
        return sorted(names, key=lambda name: name in ("Time", "Uptime") or self.point.values.get(name) is None)

    def _crossed(self) -> list[tuple[str, Bound]]:
        crossed = [
            (alert["reading"], bound)
            for alert in self.point.alerts
            for bound in Limit.from_dict(self.point.limits.get(alert["reading"], {})).bounds
            if alert["name"] == f"{alert['reading']}_{bound.key}"
        ]
        return sorted(crossed, key=lambda each: each[1].severity)
