from typing import TYPE_CHECKING, Annotated

import typer

from oilgate.cli._options import SENSORS, Bitrate, Channel, Interface, Yes
from oilgate.cli._sensor_options import Source, confirm_meanwhile, with_sensor

if TYPE_CHECKING:
    from oilgate._sensor import Sensor
    from oilgate.models._model import Model

Step = tuple[str, str | None]
"""A setting and its value, or an action and None."""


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
        model = sensor.model
        steps = _steps(model, changes)
        for question in await _check(sensor, steps):
            await confirm_meanwhile(question, yes)
        for name, text in steps:
            if text is None:
                await sensor.do(name)
                print(f"{name}: done")
            else:
                setting = model.setting(name)
                print(f"{name} = {setting.format(await sensor.set(name, text))} {setting.unit}".rstrip())

    with_sensor(source, (interface, channel, bitrate), carry_out)


def _steps(model: "Model", words: list[str]) -> list[Step]:
    """`NAME VALUE` does as well as `NAME=VALUE`."""
    from oilgate._errors import NotSupported

    actions, remaining = [action.name for action in model.actions], iter(words)
    steps: list[Step] = []
    for word in remaining:
        name, equals, text = word.partition("=")
        if not equals and name.lower().replace("-", "_") in actions:
            steps.append((name.lower().replace("-", "_"), None))
            continue
        try:
            model.setting(name)
        except NotSupported as error:
            raise NotSupported(f"{error}; its actions are {', '.join(actions) or 'none'}") from None
        steps.append((name, text if equals else next(remaining, "")))
    return steps


async def _check(sensor: "Sensor", steps: list[Step]) -> list[str]:
    """The questions to ask before going ahead."""
    model, questions = sensor.model, []
    standard = None
    for name, text in steps:
        if text is None:
            questions += [f"{model.action(name).description}?"] * model.action(name).destructive
            continue
        setting = await sensor._resolve(name) if standard is None else model.setting(name).for_standard(standard)
        value = model.check(setting, text, sensor._protocol)
        standard = value if name == "Std" else standard
        questions += [f"{name} = {text} can cut the sensor off from here. Write it?"] * setting.disconnects
    return questions


def register(app: typer.Typer) -> None:
    app.command("set", rich_help_panel=SENSORS)(set_values)
