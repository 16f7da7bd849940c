"""Notes of what was done on a machine."""

import contextlib
import os
import sqlite3
import time
from pathlib import Path

from oilgate._errors import InvalidValue
from oilgate.store._database import Database, is_url
from oilgate.store._entries import Entry, info_from_id
from oilgate.store._schema import STORE_FORMAT, StoreError, format_of, reading
from oilgate.store._selection import require

LONGEST_NOTE = 1000
_NO_SENSOR = info_from_id("note")


def add_note(
    store: str | os.PathLike[str],
    text: str,
    *,
    machine: str | None = None,
    name: str | None = None,
    at: float | None = None,
) -> Entry:
    """Add a dated note, such as "filter changed", to a store that may be in use. A gateway also publishes it.

    It is for the route `name`, or else the whole `machine`, which a store of one machine does not need. `at` is in
    seconds since 1970, and now if not given. Raises `InvalidValue` for an empty or long text or a date to come,
    `ConfigError` for a store, machine or route that there is not, and `StoreError` if the store cannot be written.
    """
    text, location = " ".join(text.encode(errors="replace").decode().split()), os.fspath(store)
    if not 0 < len(text) <= LONGEST_NOTE:
        raise InvalidValue(f"a note has 1 to {LONGEST_NOTE:,} characters")
    if at is not None and not 0 <= at <= time.time() + 60:
        raise InvalidValue("a note tells what has happened; give a date between 1970 and now")
    is_current = True
    if not is_url(location):
        with reading(Path(location)) as connection:
            is_current = format_of(connection) == STORE_FORMAT
    try:
        # Only its owner migrates a store, so that it does not change under an earlier release.
        with contextlib.closing(Database(location, guest=is_current)) as database:
            if not is_current:
                database.catch_up()
            points = database.connection.execute("SELECT machine, name FROM points").fetchall()
            machine = _one_of("machine", machine or database.own_machine() or None, {each for each, _ in points})
            if name is not None:
                _one_of("route", name, {route for each, route in points if each == machine and route})
            data = {"event": "note", "text": text}
            note = Entry(_NO_SENSOR, name or "", "event", data, None, machine=machine, measured_at=at)
            database.write([note], {})
    except sqlite3.Error as error:
        raise StoreError(f"{location}: cannot write the note: {error}") from error
    return note


def _one_of(what: str, wanted: str | None, known: set[str]) -> str:
    if wanted is None and len(known) == 1:
        return next(iter(known))
    require(wanted in known, what, wanted, sorted(known))
    return str(wanted)
