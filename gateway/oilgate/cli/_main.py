"""Collects the commands, and turns every expected failure into one line and an exit code."""

import importlib
import logging
import os
import pkgutil
import sys
from typing import Annotated, NoReturn

import typer

from fieldcan import FieldcanError
from oilgate._errors import OilgateError
from oilgate.cli import _commands
from oilgate.cli._options import EXIT_INTERRUPTED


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
    logging.basicConfig(level=logging.DEBUG if verbose else logging.WARNING, format="oilgate: %(message)s")
    # What these libraries log, we report in our own words.
    for library in ("can", "canopen", "cantools"):
        logging.getLogger(library).setLevel(logging.WARNING if verbose else logging.CRITICAL)


def build_app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_set_up)
    for module in pkgutil.iter_modules(_commands.__path__):
        importlib.import_module(f"{_commands.__name__}.{module.name}").register(app)
    return app


def _fail(message: str, exit_code: int) -> NoReturn:
    logging.getLogger(__name__).debug("the error in full", exc_info=True)
    if message:
        print(f"oilgate: error: {' '.join(message.splitlines())}", file=sys.stderr)
    sys.exit(exit_code)


def main() -> None:
    # With asammdf installed, `import can` loads it and pandas: 0.6 s and 60 MB. The MF4 reader lifts this block.
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        exit_code = build_app()(prog_name="oilgate", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    except (FieldcanError, OilgateError) as error:
        _fail(str(error), 1)
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(EXIT_INTERRUPTED)
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    sys.exit(exit_code if isinstance(exit_code, int) else 0)
