"""What a gateway of any release may publish. Whatever passes here can be stored, digested and shown."""

from typing import Annotated, Literal, NotRequired

from pydantic import AwareDatetime, ConfigDict, Field, TypeAdapter, with_config
from typing_extensions import TypedDict  # pydantic takes no other before Python 3.12

from oilgate.models._model import Light
from oilgate.sensor._sensor import SensorState

_STRICT = ConfigDict(strict=True, allow_inf_nan=False)
_Name = Annotated[str, Field(max_length=500, pattern=r"^[^\x00]*$")]
_Id = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00]*$")]
_Count = Annotated[int, Field(ge=1, lt=1 << 53)]
_Hours = Annotated[float, Field(gt=-1e15, lt=1e15)]
_Integer = Annotated[int, Field(gt=-(1 << 64), lt=1 << 64)]
_Value = _Integer | float | str | None


class _Alert(TypedDict):
    name: str
    kind: str
    severity: str
    description: str
    reading: str | None
    value: NotRequired[_Value]


class _Judged(TypedDict, total=False):
    light: Light | None
    alerts: list[_Alert]
    invalid: str | None
    target: Annotated[str, Field(pattern=r"^([0-9]{1,2}|-)(/([0-9]{1,2}|-)){1,3}$")] | None
    limits: dict[str, dict[str, float]]
    calibration_h: _Hours | None


class Head(TypedDict):
    id: _Id
    name: _Name
    received: AwareDatetime
    hours: NotRequired[_Hours | None]
    measured: NotRequired[AwareDatetime]
    measured_is: NotRequired[Literal["exact", "latest"]]
    stream: NotRequired[_Id]
    number: NotRequired[_Count]


@with_config(_STRICT)
class Measurement(Head):
    values: Annotated[dict[_Name, _Value], Field(max_length=5000)]
    raw: NotRequired[str | None]


class _Details(_Judged, total=False):
    active: list[str]
    raised: list[str]
    cleared: list[str]
    words: dict[str, _Value]
    problem: str | None
    previous: str
    setting: str
    value: _Value
    action: str
    text: str


@with_config(_STRICT | ConfigDict(extra="allow"))
class Event(Head, _Details):
    event: _Id


class Described(_Judged):
    name: _Name
    state: SensorState
    sensor: NotRequired[_Id | None]
    model: NotRequired[_Name | None]
    serial_number: NotRequired[Annotated[int, Field(ge=0, lt=1 << 63)] | None]
    firmware: NotRequired[_Name | None]
    units: NotRequired[dict[_Name, str] | None]
    descriptions: NotRequired[dict[_Name, str]]


@with_config(_STRICT)
class Status(TypedDict):
    online: bool
    reason: NotRequired[str]
    shortened: NotRequired[bool]
    sensors: NotRequired[Annotated[list[Described], Field(max_length=1000)]]


@with_config(_STRICT)
class Tally(TypedDict):
    stream: _Id
    first: _Count
    last: _Count


MEASUREMENT, EVENT = TypeAdapter(Measurement), TypeAdapter(Event)
STATUS, TALLY = TypeAdapter(Status), TypeAdapter(Tally)
