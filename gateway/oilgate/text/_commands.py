"""What a command line asks of a model.

A name runs into its argument (`WAlarm145` sets Alarm14 to 5), so the longest name that starts the line wins.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from oilgate.models._model import Model
from oilgate.models._quantity import Action, Setting

_DUMP = re.compile(
    r"RMem(?:(?P<back>-?)(?P<n>\d{1,9})(?:;(?P<count>\d{1,9}))?|H-(?P<hours>\d{1,9}(\.\d{1,9})?))?", re.A
)


@dataclass(frozen=True)
class Query:
    command: Literal["RVal", "RID", "RMemS", "RMemU", "RMemO"]


@dataclass(frozen=True)
class List:
    command: str


@dataclass(frozen=True)
class Get:
    setting: Setting


@dataclass(frozen=True)
class Set:
    setting: Setting
    argument: str


@dataclass(frozen=True)
class Do:
    action: Action


@dataclass(frozen=True)
class Dump:
    """With nothing set, the whole memory under its header."""

    start: int | None = None
    """From the oldest record, which is 0."""
    back: int | None = None
    """Or so many records before the end."""
    count: int | None = None
    hours: float | None = None


Request = Query | List | Get | Set | Do | Dump


@lru_cache(maxsize=256)  # a J1939 peer can describe any number of models
def _exact_commands(model: Model) -> dict[str, Request]:
    queries = (Query("RVal"), Query("RID"), Query("RMemS"), Query("RMemU"), Query("RMemO"))
    return {
        **{query.command: query for query in queries},
        **{command: List(command) for command in model.dialect.listings},
        **{setting.read_command: Get(setting) for setting in model.settings if setting.read_command},
        **{action.command: Do(action) for action in model.actions if action.command},
    }


@lru_cache(maxsize=256)
def _write_commands(model: Model) -> list[tuple[str, Setting]]:
    commands = [(command, setting) for setting in model.settings for command in setting.write_commands]
    return sorted(commands, key=lambda pair: -len(pair[0]))


def parse_command(model: Model, line: str) -> Request | None:
    if request := _exact_commands(model).get(line):
        return request
    if dump := _DUMP.fullmatch(line):
        count = None if dump["count"] is None else int(dump["count"])
        if dump["n"] is None:
            return Dump(hours=None if dump["hours"] is None else float(dump["hours"]))
        if dump["back"]:
            return Dump(back=int(dump["n"]), count=count)
        return None if count is None else Dump(start=int(dump["n"]), count=count)
    for command, setting in _write_commands(model):
        if line.startswith(command):
            return Set(setting, line[len(command) :])
    return None


def write_command(setting: Setting, value: int | float | str) -> str:
    return setting.write_commands[0] + setting.format(value)
