import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldcan._support.text import printable
from oilgate._errors import CommandFailed, ConfigError, InvalidValue
from oilgate.cli._commissioning import Json, print_table
from oilgate.cli._options import COMMISSIONING, Bitrate, Channel, Interface, Yes, confirm
from oilgate.cli._sensor_options import Source, confirm_meanwhile, with_sensor

if TYPE_CHECKING:
    from oilgate.sensor._sensor import Sensor
    from oilgate.sensor._settings_file import Difference, SavedSettings

File = Annotated[Path, typer.Argument(metavar="FILE", help="The settings file, in TOML.")]
Connection = Annotated[
    bool, typer.Option(help="Include what connects the sensor: node ID, COB-IDs, bit rates and protocol.")
]


def _shown(difference: "Difference", *, saved: bool) -> str:
    value = difference.saved if saved else difference.present
    if value is None:
        return "not in this model" if difference.absent else "cannot be read"
    return printable(f"{difference.setting.format(value)} {difference.setting.unit}".rstrip())


def _load(file: Path, source: str, connection: bool) -> "SavedSettings":
    from oilgate.config._gateway import RouteConfig
    from oilgate.runtime._routes import profile_of
    from oilgate.sensor._settings_file import load_settings

    profile = profile_of(RouteConfig.model_construct(source=source))
    return load_settings(file, connection=connection, described=profile.model if profile else None)


def save(
    source: Source,
    output: File,
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    yes: Yes = False,
) -> None:
    """Save a sensor's settings in a file."""
    from oilgate.sensor._settings_file import save_settings

    async def work(sensor: "Sensor") -> None:
        saved, unreadable = await save_settings(sensor, output)
        print(f"saved {len(saved)} settings of {sensor.name} ({sensor.model.name}) in {output}")
        if unreadable:
            typer.echo(f"not readable this way, so not saved: {', '.join(unreadable)}", err=True)

    # With the replacement already fitted, `save` for `restore` would destroy the only copy.
    if output.is_file() and output.stat().st_size:
        confirm(f"{output} exists. Replace it?", yes)
    with_sensor(source, (interface, channel, bitrate), work, needs_readings=False)


def compare(
    source: Source,
    file: File,
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    connection: Connection = True,
    as_json: Json = False,
) -> None:
    """List the settings in which a sensor differs from a file. Exits 1 if there are any."""
    from oilgate.sensor._settings_file import compare_settings

    async def work(sensor: "Sensor") -> None:
        differences.extend(await compare_settings(sensor, saved))

    saved = _load(file, source, connection)
    differences: list[Difference] = []
    with_sensor(source, (interface, channel, bitrate), work, needs_readings=False)
    if as_json:
        listed = [{"name": item.setting.name, "file": item.saved, "sensor": item.present} for item in differences]
        print(json.dumps({"compared": len(saved.values), "differences": listed}, indent=1))
    elif differences:
        rows = ([item.setting.name, _shown(item, saved=True), _shown(item, saved=False)] for item in differences)
        print_table(["Setting", "File", "Sensor"], rows)
    else:
        print(f"all {len(saved.values)} settings are equal")
    raise typer.Exit(1 if differences else 0)


def restore(
    source: Source,
    file: File,
    interface: Interface = None,
    channel: Channel = None,
    bitrate: Bitrate = None,
    connection: Connection = True,
    yes: Yes = False,
) -> None:
    """Write the settings in which a sensor differs from a file. All are checked before the first is sent."""
    from oilgate.sensor._settings_file import (
        check_restorable,
        compare_settings,
        is_connection,
        restore_settings,
    )

    def report(difference: "Difference") -> None:
        print(f"{difference.setting.name} = {_shown(difference, saved=True)}", flush=True)

    async def work(sensor: "Sensor") -> None:
        differences = await compare_settings(sensor, saved)
        try:
            check_restorable(sensor, differences)
        except InvalidValue as error:
            raise ConfigError(f"{file}: {error}; nothing was written; correct or delete that line") from None
        except ConfigError as error:
            raise ConfigError(f"{file}: {error}; nothing was written") from None
        if risky := [item for item in differences if is_connection(item.setting) and not item.absent]:
            changes = ", ".join(f"{item.setting.name} = {item.saved}" for item in risky)
            await confirm_meanwhile(f"{changes} can cut the sensor off (--no-connection skips that). Go ahead?", yes)
        if unreachable := await restore_settings(sensor, differences, report):
            cause = f"{sensor.name} lacks these or cannot be given them this way"
            raise CommandFailed(f"all is restored but {', '.join(unreachable)}: {cause}; RS232 reaches more than CAN")
        print(f"{len(differences)} written, {len(saved.values) - len(differences)} were equal already")
        if any(item.setting.disconnects for item in risky):
            typer.echo("switch the sensor off and on, so that its new connection settings take effect", err=True)

    saved = _load(file, source, connection)
    with_sensor(source, (interface, channel, bitrate), work, needs_readings=False)


def register(app: typer.Typer) -> None:
    group = typer.Typer(help="Save a sensor's settings, compare them, and restore them.", no_args_is_help=True)
    for command in (save, compare, restore):
        group.command()(command)
    app.add_typer(group, name="settings", rich_help_panel=COMMISSIONING)
