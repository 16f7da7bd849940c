"""A cache of parsed databases, since cantools takes seconds for a large one.

An entry is named by a hash of the file's content, of cantools' version and of this package's source, so it is never
stale. It opens with a hash of that name and of itself, so damage shows. The rest is JSON with the arguments for a fixed
list of cantools' constructors: loading it runs nothing else. Whatever goes wrong, the file is simply parsed again.
"""

import contextlib
import functools
import json
import logging
import os
import sys
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fieldcan._support.files import replacing
from fieldcan.signals._dbc import LoadedDbc

FOLDER_VARIABLE = "FIELDCAN_CACHE"
MIN_CACHED_BYTES = 10_000
MAX_ENTRIES = 32
_MAX_ENTRY_BYTES = 200_000_000
_SUFFIX = ".database1"
_KIND = ""
_ATTRIBUTES = {"dbc_specifics": "dbc", "autosar_specifics": "autosar", "comment": "comments"}
_SETTINGS = {"strict": False, "sort_signals": None, "frame_id_mask": None}

_log = logging.getLogger(__name__)


def cached(content: bytes, parse: Callable[[], LoadedDbc]) -> LoadedDbc:
    path = None
    try:
        if len(content) >= MIN_CACHED_BYTES and (folder := _folder()):
            path = folder / (_key(content) + _SUFFIX)
            return _load(path)
    except Exception as error:  # cantools raises anything
        _log.debug("no cached database: %r", error)
    loaded = parse()
    if path:
        try:
            _save(path, loaded)
        except Exception as error:  # an older cantools lacks the classes, for one
            _log.debug("the database is not cached: %r", error)
    return loaded


def _folder() -> Path | None:
    if (chosen := os.environ.get(FOLDER_VARIABLE)) is not None:
        return Path(chosen) if chosen else None
    caches = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    return (Path(caches) if os.path.isabs(caches) else Path.home() / ".cache") / "fieldcan"


def _hash(*parts: bytes) -> str:
    import hashlib

    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


def _key(content: bytes) -> str:
    import cantools

    here = Path(__file__)
    sources = here, here.with_name("_dbc.py"), here.with_name("_databases.py"), here.parents[1] / "_support/files.py"
    return _hash(content, cantools.__version__.encode(), *(source.read_bytes() for source in sources))


@functools.cache
def _constructors() -> dict[str, Callable[..., Any]]:
    from cantools.database import can, conversion, namedsignalvalue
    from cantools.database.can.formats import dbc
    from cantools.database.can.formats.dbc.dbc_loader import DbcRelationAttributes
    from cantools.database.can.signal_group import SignalGroup

    kinds = [LoadedDbc, can.Database, can.Message, can.Signal, can.Node, can.Bus, SignalGroup, dbc.DbcSpecifics]
    kinds += [dbc.DbcAttribute, dbc.DbcAttributeDefinition, DbcRelationAttributes, namedsignalvalue.NamedSignalValue]
    by_name: dict[str, Callable[..., Any]] = {kind.__name__: kind for kind in kinds}
    return by_name | {kind.__name__: kind.factory for kind in conversion.BaseConversion.__subclasses__()}


@functools.cache
def _parameters(name: str) -> dict[str, Any]:
    """With their defaults."""
    import inspect

    if name not in _constructors():
        raise TypeError(f"a {name} cannot be stored")
    return {each.name: each.default for each in inspect.signature(_constructors()[name]).parameters.values()}


def _dumps(loaded: LoadedDbc) -> str:
    numbers: dict[int, int] = {}
    alive: list[Any] = []

    def plain(value: Any) -> Any:
        """An object that was written before, such as an attribute's definition, is named by its number."""
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return [plain(item) for item in value]
        if isinstance(value, dict):
            return {_KIND: "dict", "items": [[plain(key), plain(item)] for key, item in value.items()]}
        if id(value) in numbers:
            return {_KIND: numbers[id(value)]}
        fields: dict[str, Any] = {_KIND: (name := type(value).__name__)}
        for parameter, default in _parameters(name).items():
            attribute = _ATTRIBUTES.get(parameter, parameter)
            if parameter in _SETTINGS:
                argument = _SETTINGS[parameter]
            elif name == "Node" and attribute == "autosar" and not any(vars(value.autosar).values()):
                continue  # cantools gives each node an empty one
            else:
                argument = getattr(value, attribute)
            if argument is not default and not (name == "DbcSpecifics" and not argument):
                fields[parameter] = plain(argument)
        numbers[id(value)] = len(alive)
        alive.append(value)
        return fields

    return json.dumps(plain(loaded), separators=(",", ":"))


def _loads(text: bytes) -> LoadedDbc:
    from cantools.typechecking import Comments

    constructors = _constructors()
    made: list[Any] = []

    def make(fields: dict[str, Any]) -> Any:
        kind = fields.pop(_KIND)
        if kind == "dict":
            return OrderedDict(fields["items"])
        if isinstance(kind, int):
            return made[kind]
        if "comment" in fields:
            fields["comment"] = Comments(fields["comment"])
        made.append(constructors[kind](**fields))
        return made[-1]

    if not isinstance(loaded := json.loads(text, object_hook=make), LoadedDbc):
        raise TypeError("no database")
    return loaded


def _load(path: Path) -> LoadedDbc:
    with path.open("rb") as file:
        if sys.platform != "win32" and os.fstat(file.fileno()).st_uid != os.geteuid():
            raise PermissionError("the entry is another user's")
        seal, text = file.readline(100), file.read(_MAX_ENTRY_BYTES)
    if seal != _seal(path, text):
        raise ValueError("the entry is damaged")
    with contextlib.suppress(OSError):
        path.touch()
    return _loads(text)


def _seal(path: Path, text: bytes) -> bytes:
    return f"{_hash(path.name.encode(), text)}\n".encode()


def _save(path: Path, loaded: LoadedDbc) -> None:
    text = _dumps(loaded).encode()
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path) as scratch:
        scratch.write_bytes(_seal(path, text) + text)
    for old in sorted(path.parent.glob(f"*{_SUFFIX}"), key=lambda entry: entry.stat().st_mtime)[:-MAX_ENTRIES]:
        old.unlink()
