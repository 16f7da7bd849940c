"""One sensor's values by arrival or operating hours, for `/api/trend`, thinned out so that no peak is lost."""

import contextlib
import itertools
import json
import math
import sqlite3
import time
from collections.abc import Iterator, Sequence
from typing import Any

from oilgate.sensor._values import number_of
from oilgate.store._entries import Kind, telling_readings, voided_in
from oilgate.store._pacing import paced
from oilgate.store._schema import DAY_S, DIGESTED_MARK, Connection, read_mark, to_json
from oilgate.store.derived._dating import HOUR_S
from oilgate.store.derived._points import load_points
from oilgate.store.derived._summaries import summaries_of

BUCKETS = 200
_MOST_SINGLE_ROWS = 20_000
_GROUPS = 2000
_GAP_STEPS = 5
_SUMMARISED_FROM_S = 40 * DAY_S

Point = tuple[float, float | None]


def trend(connection: Connection, sensor_id: str, kind: Kind, names: Sequence[str], span_h: float) -> dict[str, Any]:
    """Records go by operating hours, back from the newest and no further than a reset. Readings go by arrival time,
    back from now, and with those that a clock which was ahead has dated later. A point without a value breaks the line.
    """
    by_clock = kind == "reading"
    axis = "received_at" if by_clock else "hours"
    query = "SELECT number, model FROM sensors WHERE id = ?"
    sensor, model = connection.execute(query, (sensor_id,)).fetchone() or (0, "")
    rows = f"FROM entries INDEXED BY entries_in_order WHERE sensor = {sensor} AND kind = '{kind}'"
    earliest, after = (time.time() - span_h * 3600, 0) if by_clock else _since_reset(connection, rows, span_h)
    rows += f" AND number > {after}"
    group = "number"
    series: dict[str, list[Point]] = {name: [] for name in names}
    if connection.execute(f"SELECT 1 {rows} LIMIT 1 OFFSET {_MOST_SINGLE_ROWS}").fetchone():
        first, last = (
            connection.execute(f"SELECT coalesce({axis}, 0) {rows} ORDER BY number {order} LIMIT 1").fetchone()[0]
            for order in ("ASC", "DESC")
        )
        span = min(abs(last - first), span_h * (3600 if by_clock else 1))
        group = f"CAST({axis} / {span / _GROUPS or 1!r} AS BIGINT)"
        digested = read_mark(connection, DIGESTED_MARK)  # before the summaries, so that no entry falls between
        for point, start, end in _long_stays(connection, sensor, earliest) if by_clock else ():
            for at, _, ranges in paced(summaries_of(connection, point, start, end)):
                for name in ranges.keys() & series.keys():
                    series[name] += ((at, y) for y in ranges[name])
            rows += (
                f" AND NOT (number <= {digested} AND coalesce(point, 0) = {point} "
                f"AND measured_at >= {start} AND measured_at < {end})"
            )
    # The database does the bulk. Each group has one state of the readings that tell of validity.
    telling = telling_readings(model)
    groups = connection.execute(
        f"SELECT min({axis}), {_json_columns(connection, len(telling), len(names))} "
        f"{rows} AND {axis} >= ? GROUP BY {group}, 2 ORDER BY 1",
        (*(f"$.{to_json(name)}" for name in (*telling, *names)), earliest),
    )
    for x, state, *columns in paced(groups):
        void = voided_in(model, dict(zip(telling, json.loads(state)[2:], strict=True)))
        for name, column in zip(names, columns, strict=True):
            numbers = [n for n in map(number_of, json.loads(column)) if n is not None and name not in void.names]
            series[name] += ((x, y) for y in ({min(numbers), max(numbers)} if numbers else ()))
    return {"axis": "clock" if by_clock else "hours", "series": {name: _thinned(each) for name, each in series.items()}}


def _json_columns(connection: Connection, in_state: int, readings: int) -> str:
    """JSON arrays, with a parameter for each path: two nulls and the state, then each reading's distinct values."""
    if isinstance(connection, sqlite3.Connection):
        state = f"""json_extract(data, '$.""', '$.""'{", ?" * in_state})"""
        return state + ", json_group_array(DISTINCT json_extract(data, ?))" * readings
    value = r"jsonb_path_query_first(replace(data, '\u0000', '\u0020')::jsonb, ?::text::jsonpath)"  # jsonb has no NUL
    state = f"jsonb_build_array(NULL, NULL{f', {value}' * in_state})::text"
    return state + f", jsonb_agg(DISTINCT {value})::text" * readings


def _long_stays(connection: Connection, sensor: int, earliest: float) -> Iterator[tuple[int, int, int]]:
    """Each one's point and whole hours. Their summaries, which hold the records too, stand in for the readings."""
    query = "SELECT point, first_at, last_at FROM stays WHERE sensor = ? AND first_at IS NOT NULL"
    stays = connection.execute(query, (sensor,)).fetchall()
    points = load_points(connection, (point for point, _, _ in stays))
    for point, first_at, last_at in stays:
        start, end = max(first_at, earliest), last_at or points[point].last_seen or 0
        if end - start > _SUMMARISED_FROM_S:
            yield point, math.ceil(start / HOUR_S) * HOUR_S, math.floor(end / HOUR_S) * HOUR_S


def _since_reset(connection: Connection, rows: str, span_h: float) -> tuple[float, int]:
    """The earliest hours to show, and the last entry that is too old or from before a reset."""
    earliest = later = None
    with contextlib.closing(connection.execute(f"SELECT number, hours {rows} ORDER BY number DESC")) as newest_first:
        for number, hours in paced(row for row in newest_first if row[1] is not None):
            earliest = hours - span_h if earliest is None else earliest
            if hours < earliest or (later is not None and hours > later):
                return earliest, number
            later = hours
    return earliest or 0, 0


def _thinned(points: list[Point]) -> list[Point]:
    """The lowest and the highest value of each bucket, and a break where the sensor was away."""
    known = sorted(((x, y) for x, y in paced(points) if y is not None), key=lambda point: point[0])
    if len(known) < 2:
        return list(known)
    width = (known[-1][0] - known[0][0]) / BUCKETS or 1
    steps = sorted(b[0] - a[0] for a, b in paced(itertools.pairwise(known)) if b[0] > a[0]) or [0]
    gap = max(_GAP_STEPS * steps[len(steps) * 9 // 10 - 1], 3 * width)
    buckets: dict[int, list[tuple[float, float]]] = {}
    for point in paced(known):
        buckets.setdefault(int((point[0] - known[0][0]) / width), []).append(point)
    thinned: list[Point] = []
    last_x = known[0][0]
    for bucket in paced(buckets.values()):
        if bucket[0][0] - last_x > gap:
            thinned.append((last_x, None))
        thinned += sorted({min(bucket, key=lambda point: point[1]), max(bucket, key=lambda point: point[1])})
        last_x = bucket[-1][0]
    return thinned
