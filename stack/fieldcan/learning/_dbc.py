"""Signals as a DBC, written by cantools."""

import copy
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from cantools.database import Database, Message, Signal
from cantools.database.conversion import BaseConversion

from fieldcan.learning._signal import Entry, LearntSignal, dbc_start

# cantools' classes for attributes move between its releases, so it makes them from text.
_ATTRIBUTES = """VERSION ""
BO_ 1 Any: 1 Vector__XXX
 SG_ Any : 0|8@1+ (1,0) [0|0] "" Vector__XXX
BA_DEF_ SG_ "FullRange" INT 0 1;
BA_DEF_DEF_ "FullRange" 0;
BA_ "FullRange" SG_ 1 Any 1;
"""


def dbc_text(entries: Sequence[Entry]) -> str:
    template = Database()
    template.add_dbc_string(_ATTRIBUTES)
    by_message = defaultdict(list)
    for entry in entries:
        by_message[entry.stream.identity[:2]].append(entry)
    messages = [_message(each, template.messages[0].signals[0].dbc) for _, each in sorted(by_message.items())]
    return Database(messages, version="", dbc_specifics=template.dbc).as_dbc_string()


def _message(entries: list[Entry], full_range: Any) -> Message:
    stream = max((entry.stream for entry in entries), key=lambda stream: (stream.page is not None, stream.size))
    identity, selector = stream.identity, "Multiplexer"
    while any(entry.signal.name == selector for entry in entries):
        selector += "_"
    signals = [_signal(entry.signal, selector, full_range) for entry in entries]
    if stream.page is not None and stream.multiplexer:
        signals.append(Signal(selector, dbc_start(stream.multiplexer), stream.multiplexer.width, is_multiplexer=True))
        # cantools refuses to decode a page that the file does not name.
        pages: Any = {page: f"page {page}" for page in stream.pages}
        signals[-1].conversion = BaseConversion.factory(choices=pages)
    return Message(
        identity.can_id,
        f"Message_{str(identity)[2:]}",
        stream.size,
        signals,
        is_extended_frame=identity.is_extended,
        is_fd=identity.is_fd,
        # oilgate knows a learnt map by the first four words.
        comment=_plain(f"Learnt from a log{identity.channel and f', on channel {identity.channel}'}."),
    )


def _signal(signal: LearntSignal, selector: str, full_range: Any) -> Signal:
    field, is_float = signal.field, signal.field.kind == "f"
    scale, offset = (int(n) if n == int(n) and abs(n) < 1e15 else n for n in (signal.scale, signal.offset))
    choices: Any = dict.fromkeys(signal.no_values, "not available") or None
    return Signal(
        signal.name,
        dbc_start(field),
        field.width,
        "big_endian" if field.is_big else "little_endian",
        field.kind != "u",
        conversion=BaseConversion.factory(scale, offset, choices, is_float),
        unit=_plain(signal.unit) or None,
        comment=_plain(" ".join((signal.evidence, *signal.doubts))),
        dbc_specifics=copy.deepcopy(full_range) if signal.is_full_range else None,
        multiplexer_ids=None if signal.page is None else [signal.page],
        multiplexer_signal=None if signal.page is None else selector,
    )


def _plain(text: str) -> str:
    return re.sub(r'["\\\x00-\x1f]', "", text)
