"""What was learnt, as text, as a DBC and as a page."""

import os
from collections import Counter
from collections.abc import Sequence

from fieldcan._support.files import replacing
from fieldcan._support.text import counted, without_controls
from fieldcan.analysis.reports._text import Table, table_lines
from fieldcan.learning._dbc import dbc_text
from fieldcan.learning._html import page_html
from fieldcan.learning._signal import Entry, place_text


class Learnt:
    """The result of `learn`: `signals`, the columns that were `left_out` with the reason, and `notes`."""

    def __init__(self, log: str, entries: Sequence[Entry], left_out: dict[str, str] | None, notes: list[str]) -> None:
        self.signals = [entry.signal for entry in entries]
        self.left_out = left_out or {}
        self.notes = notes
        self._log, self._entries, self._has_reference = log, entries, left_out is not None

    def to_dbc(self) -> str:
        """The text of a DBC file. Each signal's comment has its evidence and doubts."""
        return dbc_text(self._entries)

    def write_dbc(self, path: str | os.PathLike[str]) -> None:
        """In Windows-1252, as DBC tools expect. Raises `FileFormatError` if the file cannot be written."""
        with replacing(path) as scratch:
            scratch.write_bytes(self.to_dbc().encode("cp1252", "replace"))

    def to_text(self) -> str:
        """What `oilgate learn` prints."""
        lines = [self._verdict(), *self.notes]
        lines += ["", *table_lines(self._table())] if self.signals else []
        for title, remarks in self._remarks().items():
            lines += ["", title, *(f"  {remark}" for remark in remarks)]
        return without_controls("\n".join(lines)) + "\n"

    def to_html(self) -> str:
        """One page that needs no network, with each signal plotted against the reference."""
        return page_html(self._log, self._verdict(), self.notes, self._table(), self._remarks(), self._entries)

    def _verdict(self) -> str:
        if self._has_reference:
            return f"Found {len(self.signals)} of {counted(len(self.signals) + len(self.left_out), 'column')}."
        roles = Counter(signal.role for signal in self.signals)
        listed = ", ".join(counted(count, role) for role, count in roles.most_common())
        return f"Proposed {listed}. Without a reference, none of them is proved."

    def _table(self) -> Table:
        rows = []
        for signal, stream, _ in self._entries:
            message, _, bits = place_text(stream, signal.field).partition(" ")
            scaling = [f"{signal.scale:.10g}", f"{signal.offset:.10g}"] if self._has_reference else ["", ""]
            rows.append([signal.name, message, bits, *scaling, signal.unit, signal.evidence])
        return Table(["Signal", "Message", "Bits", "Scale>", "Offset>", "Unit", "Evidence"], rows)

    def _remarks(self) -> dict[str, list[str]]:
        remarks = {
            "Left out": [f"{name} {reason}." for name, reason in self.left_out.items()],
            "Left open": [f"{signal.name}: {' '.join(signal.doubts)}" for signal in self.signals if signal.doubts],
        }
        return {title: lines for title, lines in remarks.items() if lines}
