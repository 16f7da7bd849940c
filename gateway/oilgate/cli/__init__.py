"""The `oilgate` command."""

from oilgate.cli._main import main

__all__ = ["main"]
