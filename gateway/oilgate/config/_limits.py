"""A route's limits and target cleanliness, as a user writes them."""

import itertools
import re
from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator, Field

from oilgate._errors import ConfigError
from oilgate._support.toml import Table
from oilgate.sensor._limits import Limit

MAX_LIMITS = 256
ISO_CODE = ("ISO4um", "ISO6um", "ISO14um")
_HIGHEST_ISO_CODE = 28
_UNCOUNTED = ("-", "*", "\u2013")
_RISING = ("alarm_below", "warning_below", "warning_above", "alarm_above")

_Number = Annotated[
    float, BeforeValidator(lambda value: 1 - len(value) if value in ("00", "000") else value), Field(ge=-1e30, le=1e30)
]


class WaitConfig(Table):
    """Of a limit, or of a route for all its limits."""

    delay_s: float | None = Field(default=None, ge=0, le=604_800)
    in_a_row: int | None = Field(default=None, ge=1, le=100_000)


class LimitConfig(WaitConfig):
    warning_above: _Number | None = None
    alarm_above: _Number | None = None
    warning_below: _Number | None = None
    alarm_below: _Number | None = None
    hysteresis: float = Field(default=0, ge=0, le=1e30)
    spn: int | None = Field(default=None, ge=1, le=524_287)


def _check_order(name: str, keys: Mapping[str, float]) -> None:
    given = [(key, keys[key]) for key in _RISING if key in keys]
    if not given:
        raise ValueError(f"limits.{name}: has no bound; give one of {', '.join(_RISING)}")
    for (low_key, low), (high_key, high) in itertools.pairwise(given):
        if low > high:
            raise ValueError(f"limits.{name}: {low_key} ({low:g}) is higher than {high_key} ({high:g}); correct one")
        if low_key.endswith("below") and high_key.endswith("above") and keys.get("hysteresis", 0) > high - low:
            raise ValueError(f"limits.{name}: hysteresis is wider than the span from {low_key} to {high_key}; lower it")


def parse_target(text: str) -> dict[str, int]:
    """`18/16/13`, or `-/16/13` where the smallest particles do not count."""
    parts = [part.strip() for part in re.sub(r"(?i)^\s*ISO\s*(4406(:\d+)?:?\s)?", "", text).split("/")]
    codes = {name: int(part) for name, part in zip(ISO_CODE, parts, strict=False) if re.fullmatch("[0-9]{1,2}", part)}
    if len(parts) != len(ISO_CODE) or not codes or len(codes) + sum(p in _UNCOUNTED for p in parts) != len(parts):
        raise ConfigError(f'{text[:40]!r} is no ISO 4406 code; write "18/16/13", or "-/16/13" to leave a size out')
    if max(codes.values()) > _HIGHEST_ISO_CODE:
        raise ConfigError(f"an ISO 4406 code is {_HIGHEST_ISO_CODE} at most; correct it")
    if list(codes.values()) != sorted(codes.values(), reverse=True):
        raise ConfigError('the codes are for 4, 6 and 14 µm and cannot rise; write them as in "18/16/13"')
    return codes


def target_text(target: str) -> str:
    """A target in its plain spelling."""
    codes = parse_target(target)
    return "/".join(str(codes.get(name, "-")) for name in ISO_CODE)


def limits_of(
    target: str | None, limits: Mapping[str, LimitConfig], wait: WaitConfig | None = None
) -> dict[str, Limit]:
    """A target warns at one code above it and alarms at two, unless `limits` says otherwise. Raises `ValueError`."""
    codes = {} if target is None else parse_target(target)
    merged: dict[str, Limit] = {}
    for name in dict.fromkeys((*codes, *limits)):
        keys = wait.model_dump(include=set(WaitConfig.model_fields), exclude_none=True) if wait else {}
        keys |= limits[name].model_dump(exclude_none=True) if name in limits else {}
        if name in codes:
            warning = keys.setdefault("warning_above", codes[name])
            keys.setdefault("alarm_above", warning + 1)
        _check_order(name, keys)
        merged[name] = Limit.from_dict(keys)
    return merged
