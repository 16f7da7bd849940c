"""Collects the commands, and turns every expected failure into one line and an exit code."""

import importlib
import logging
import pkgutil
import sys
import types
from typing import Annotated, Any, NoReturn

import typer

from fieldcan import FieldcanError
from fieldcan._support.text import printable
from oilgate._errors import OilgateError
from oilgate.cli import _bus, _commands, _safety
from oilgate.cli._options import EXIT_INTERRUPTED

# The base of typer's errors is click's own in older releases, and has no public name in some.
_WrongCall: Any = next(base for base in typer.BadParameter.__mro__ if base.__name__ == "ClickException")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"oilgate {version('oilgate')}")
        raise typer.Exit


def _set_up(
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log details, and show tracebacks.")] = False,
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """CANopen and J1939 gateway and bus analyser for oil sensors."""
    logging.basicConfig(level=logging.DEBUG if verbose else logging.WARNING)
    _safety.format_log("oilgate: %(message)s")
    # What these libraries log, we report in our own words.
    for library in ("can", "canopen", "cantools"):
        logging.getLogger(library).setLevel(logging.WARNING if verbose else logging.CRITICAL)


def build_app(called: str = "") -> typer.Typer:
    """With all commands, or to save time with the called one alone."""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_set_up)
    names = [module.name for module in pkgutil.iter_modules(_commands.__path__)]
    for name in [called] if called in names else names:
        importlib.import_module(f"{_commands.__name__}.{name}").register(app)
    return app


def build_command(called: str = "") -> Any:
    """The app as it runs: every command has the safeguards of `_safety`, without asking for them."""
    root = typer.main.get_command(build_app(called))
    _prepare(root, ())
    return root


def _prepare(command: Any, words: tuple[str, ...]) -> None:
    _bus.add_bus_options(command)
    for parameter in command.get_params(typer.Context(command)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""  # typer would show <bool>, as if it took a value
    if hasattr(command, "commands"):
        for name, inner in command.commands.items():
            _prepare(inner, (*words, name))
    else:
        _safety.safeguard(command, " ".join(words))


def _fail(message: str, exit_code: int) -> NoReturn:
    logging.getLogger(__name__).debug("the error in full", exc_info=True)
    if message:
        print(f"oilgate: error: {printable(' '.join(message.splitlines()))}", file=sys.stderr)
    sys.exit(exit_code)


def main() -> None:
    # With asammdf installed, `import can` loads it and pandas: 0.6 s and 60 MB. Nothing here needs it.
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    # Nor cantools' tester, which loads python-can and asyncio even to read a DBC.
    sys.modules.setdefault("cantools.tester", types.ModuleType("cantools.tester"))
    _safety.prepare_streams()
    _safety.unwind_on_signals()
    try:
        called = sys.argv[1] if len(sys.argv) > 1 else ""
        exit_code = build_command(called)(prog_name="oilgate", standalone_mode=False)
        sys.stdout.flush()
    except _WrongCall as error:
        _fail(error.format_message(), error.exit_code)
    except (FieldcanError, OilgateError) as error:
        _fail(str(error), 1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(EXIT_INTERRUPTED)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    sys.exit(exit_code if isinstance(exit_code, int) else 0)
