"""A collector's store in PostgreSQL, spoken to in SQLite's words, so that one set of queries serves both."""

import contextlib
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from oilgate._errors import ConfigError
from oilgate._support.extras import require_extra
from oilgate.store._schema import (
    ADDED_MARK,
    BY_POINT,
    BY_UID,
    DELETED_MARK,
    FLEET_MARK,
    STORE_FORMAT,
    TABLES,
    StoreError,
    read_mark,
    write_marks,
)

require_extra("postgres", "psycopg", "PostgreSQL")

import psycopg  # noqa: E402

_FORMAT_MARK = "format"
_WRITERS_LOCK = int.from_bytes(b"OILG")
_COPIED_FROM_ROWS = 50
_WARY_S = 10.0
_BYTES_BESIDE_DATA = 400  # of an entry: its other columns and its indexes
_DEFAULTS = {"connect_timeout": 10, "keepalives_idle": 30, "tcp_user_timeout": 60_000, "application_name": "oilgate"}
_PLAIN_INSERT = re.compile(r"INSERT INTO (\w+) \(([\w, ]+)\) VALUES \([?, ]+\)(.*)")


def shown(url: str) -> str:
    """Without the user, the password and the options."""
    return re.sub(r"://.*@", "://", url, flags=re.DOTALL).partition("?")[0]


@lru_cache(maxsize=256)
def _translated(sql: str) -> str:
    sql = re.sub(r" INDEXED BY \w+", "", sql)
    count = iter(range(1, len(sql)))
    return re.sub(r"\?(\d*)", lambda match: f"${match[1] or next(count)}", sql)


def _tables() -> str:
    sql = TABLES.replace("number INTEGER PRIMARY KEY", "number BIGSERIAL PRIMARY KEY")
    sql = re.sub(r" AUTOINCREMENT| REFERENCES \w+|CREATE UNIQUE INDEX entries_by_raw[^;]*;", "", sql)
    sql = sql.replace("ON entries (sensor, kind);", "ON entries (sensor, kind, number);")  # SQLite adds the row's ID
    sql = sql.replace("INTEGER", "BIGINT").replace("REAL", "DOUBLE PRECISION").replace("BLOB", "BYTEA")
    sql = sql.replace(" TEXT", ' TEXT COLLATE "C"')  # as in SQLite, and much faster than a language's order
    for table in ("points", "streams"):  # with room in its page, a row's update leaves the indexes alone
        sql += f"ALTER TABLE {table} SET (fillfactor = 45);"
    return f"{sql} {BY_POINT}; {BY_UID};"


def _copy(cursor: psycopg.Cursor[Any], target: str, rows: Iterable[Sequence[Any]]) -> psycopg.Cursor[Any]:
    with cursor.copy(f"COPY {target} FROM STDIN") as copy:
        for row in rows:
            copy.write_row(row)
    return cursor


class _Connection:
    def __init__(self, url: str, *, may_create: bool) -> None:
        self._name = shown(url)
        self._wary_until_s = 0.0
        try:
            options = _DEFAULTS | psycopg.conninfo.conninfo_to_dict(url) | {"client_encoding": "utf8"}
        except psycopg.Error:  # its text would show the password
            raise ConfigError(f"{self._name}: write it as postgresql://[USER@]HOST[:PORT]/DATABASE") from None
        with self._failing():
            self.raw = psycopg.connect(autocommit=True, cursor_factory=psycopg.RawCursor, **options)  # type: ignore[arg-type]
        try:
            self._check_format(may_create)
        except BaseException:
            self.raw.close()
            raise

    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> Any:
        with self._failing():
            return self.raw.execute(_translated(sql) if parameters or "INDEXED BY" in sql else sql, parameters or None)

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]], /) -> Any:
        """Within a transaction. Many new rows go by COPY, which is several times as fast."""
        rows, cursor = list(rows), self.raw.cursor()
        with self._failing():
            if len(rows) < _COPIED_FROM_ROWS or not (insert := _PLAIN_INSERT.fullmatch(sql)):
                cursor.executemany(_translated(sql), rows)
                return cursor
            table, columns, conflict = insert.groups()
            # Repeats are rare and come together. Being ready for them doubles the cost of each row.
            if "DO UPDATE" not in conflict and time.monotonic() > self._wary_until_s:
                try:
                    with self.raw.transaction():
                        return _copy(cursor, f"{table} ({columns})", rows)
                except psycopg.errors.UniqueViolation:
                    self._wary_until_s = time.monotonic() + _WARY_S
            staged = f"staged_{table}_{columns.count(',')}"
            cursor.execute(f"CREATE TEMP TABLE IF NOT EXISTS {staged} AS SELECT {columns} FROM {table} WITH NO DATA")
            cursor.execute(f"TRUNCATE {staged}")
            _copy(cursor, staged, rows)
            return cursor.execute(f"INSERT INTO {table} ({columns}) SELECT * FROM {staged}{conflict}")

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Writers take turns, as in SQLite. So entries appear in the order of their numbers, which readers rely on."""
        with self._failing(), self.raw.transaction():
            self.raw.execute(f"SELECT pg_advisory_xact_lock({_WRITERS_LOCK})")
            yield

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            raise StoreError(f"{self._name}: {' '.join(str(error).partition('Is the server')[0].split())}") from error

    def _check_format(self, may_create: bool) -> None:
        # A collector that hangs in its turn must not hold up the others for good.
        self.execute("SET idle_in_transaction_session_timeout = '60s'; SET client_min_messages = warning")
        # Rows are asked for by key. In tables that are new or grow fast, the planner would read all for each 500 keys.
        self.execute("SET enable_seqscan = off; SET jit = off")
        query = "SELECT to_regclass('marks') IS NOT NULL, coalesce(to_regclass('entries'), to_regclass('sensors'))"
        if self.raw.info.parameter_status("server_encoding") not in ("UTF8", "SQL_ASCII"):
            raise ConfigError(f"{self._name}: cannot hold every machine's text; create it with ENCODING 'UTF8'")
        if may_create:
            with self.transaction():
                if not any(self.execute(query).fetchone()):
                    self.execute(_tables())
                    write_marks(self, {_FORMAT_MARK: STORE_FORMAT, FLEET_MARK: 1})
        if not (version := self.execute(query).fetchone()[0] and read_mark(self, _FORMAT_MARK)):
            raise ConfigError(f"{self._name}: is not an oilgate store; a collector makes one in an empty database")
        if version > STORE_FORMAT:
            raise ConfigError(
                f"{self._name}: has format {version}, and this oilgate reads up to {STORE_FORMAT}; upgrade oilgate"
            )


@contextlib.contextmanager
def reading(url: str) -> Iterator[_Connection]:
    connection = _Connection(url, may_create=False)
    with contextlib.closing(connection.raw):
        connection.execute("SET default_transaction_read_only = on")
        yield connection


class PostgresStore:
    """Connects at first use, and again after the connection was lost."""

    def __init__(self, url: str, on_close: Callable[[], None], *, may_create: bool) -> None:
        self._url = url
        self._on_close = on_close
        self._may_create = may_create
        self._connection: _Connection | None = None
        self._held: set[int] = set()

    def __str__(self) -> str:
        return shown(self._url)

    @property
    def connection(self) -> _Connection:
        self._connection = self._connection or _Connection(self._url, may_create=self._may_create)
        return self._connection

    def close(self) -> None:
        if self._connection is not None:
            self._connection.raw.close()
            self._connection, self._held = None, set()
            self._on_close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[_Connection]:
        with self.connection.transaction():
            yield self.connection

    def check_identity(self) -> None:
        """Before each use."""
        if self._connection is not None and self._connection.raw.closed:
            self.close()

    def hold(self, seat: int) -> bool:
        """Until `let_go` or the connection's end. False if another collector does."""
        if seat not in self._held:
            query = f"SELECT pg_try_advisory_lock({_WRITERS_LOCK}, {seat})"
            self._held |= {seat} if self.connection.execute(query).fetchone()[0] else set()
        return seat in self._held

    def let_go(self, seat: int) -> None:
        self.connection.execute(f"SELECT pg_advisory_unlock({_WRITERS_LOCK}, {seat})")
        self._held.discard(seat)

    def used_bytes(self) -> int:
        """An estimate, since its files keep their size when rows go: the count of entries by the newest ones' size."""
        query = "SELECT coalesce(avg(length(data)), 0) FROM (SELECT data FROM entries ORDER BY number DESC LIMIT 999) e"
        count = read_mark(self.connection, ADDED_MARK) - read_mark(self.connection, DELETED_MARK)
        return int(count * (self.connection.execute(query).fetchone()[0] + _BYTES_BESIDE_DATA))
