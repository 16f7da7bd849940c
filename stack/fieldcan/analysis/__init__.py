"""The bus analyser: read a log of any format, decode CANopen and J1939, and say what went wrong. It never transmits."""

from typing import TYPE_CHECKING

from fieldcan._lazy import lazy_exports

if TYPE_CHECKING:
    from fieldcan._dbc import load_dbc
    from fieldcan.analysis._decoder import Definitions
    from fieldcan.analysis._events import Event
    from fieldcan.analysis._lines import decode
    from fieldcan.analysis._log import Log
    from fieldcan.analysis._report import Report, analyze
    from fieldcan.analysis._selection import Selection
    from fieldcan.analysis._table import write_signal_table

__all__ = ["Definitions", "Event", "Log", "Report", "Selection", "analyze", "decode", "load_dbc", "write_signal_table"]

if not TYPE_CHECKING:
    __getattr__ = lazy_exports(
        "fieldcan",
        {
            "_dbc": ["load_dbc"],
            "analysis._decoder": ["Definitions"],
            "analysis._events": ["Event"],
            "analysis._lines": ["decode"],
            "analysis._log": ["Log"],
            "analysis._report": ["Report", "analyze"],
            "analysis._selection": ["Selection"],
            "analysis._table": ["write_signal_table"],
        },
    )
