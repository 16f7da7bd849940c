from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from fieldcan._support.text import printable
from oilgate.cli._options import SENSORS, Bitrate, Channel, Interface, Yes
from oilgate.cli._sensor_options import Source, confirm_meanwhile, with_sensor

if TYPE_CHECKING:
    from oilgate.models._quantity import Setting
    from oilgate.sensor._sensor import Sensor


class _Step(NamedTuple):
    name: str
    setting: "Setting | None"
    """None for an action."""
    text: str
    question: str | None


def set_values(
    source: Source,
    changes: Annotated[
        list[str],
        typer.Argument(metavar="NAME=VALUE|ACTION...", help="Such as Mtime=120, start, stop, new_oil, clear_history."),
    ],
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    yes: Yes = False,
) -> None:
    """Change a sensor's settings, or have it carry out actions. All are checked before the first is sent."""

    async def carry_out(sensor: "Sensor") -> None:
        steps = await _plan(sensor, changes)
        for step in steps:
            if step.question:
                await confirm_meanwhile(step.question, yes)
        for name, setting, text, _ in steps:
            if setting is None:
                await sensor.do(name)
                print(f"{name}: done")
            else:
                print(printable(f"{name} = {setting.format(await sensor.set(name, text))} {setting.unit}".rstrip()))

    with_sensor(source, (interface, channel, bitrate), carry_out, needs_readings=False)


async def _plan(sensor: "Sensor", words: list[str]) -> list[_Step]:
    """`NAME VALUE` does as well as `NAME=VALUE`."""
    from oilgate._errors import NotSupported

    model, remaining, steps, standard = sensor.model, iter(words), [], None
    actions = {action.name: action for action in model.actions}
    for word in remaining:
        if action := actions.get(word.lower().replace("-", "_")):
            sensor.check_reachable(action)
            steps.append(_Step(action.name, None, "", f"{action.description}?" if action.destructive else None))
            continue
        name, equals, text = word.partition("=")
        try:
            # An alarm limit is checked against the standard that this very call sets.
            setting = await sensor.setting_now(name) if standard is None else model.setting(name).for_standard(standard)
        except NotSupported as error:
            raise NotSupported(f"{error}; its actions are {', '.join(actions) or 'none'}") from None
        text = text if equals else next(remaining, "")
        value = sensor.check_write(setting, text)
        standard = value if name == "Std" else standard
        question = f"{name} = {text} can cut the sensor off from here. Write it?" if setting.disconnects else None
        steps.append(_Step(name, setting, text, question))
    return steps


def register(app: typer.Typer) -> None:
    app.command("set", rich_help_panel=SENSORS)(set_values)
