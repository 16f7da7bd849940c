"""From a log, and perhaps a reference, to signals."""

import itertools
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from fieldcan._errors import FileFormatError
from fieldcan.fields._agreement import Closeness
from fieldcan.fields._series import Samples, no_value_codes
from fieldcan.fields._structure import propose
from fieldcan.fields._tracing import LEAD_BITS
from fieldcan.learning._clock import Clock, Clocks
from fieldcan.learning._messages import LAYOUT_RECORDS, Stream, read_streams
from fieldcan.learning._reference import FEWEST_VALUES, Column, Reference, read_reference
from fieldcan.learning._result import Learnt
from fieldcan.learning._search import ENOUGH_BITS, Match, Outcome, Search
from fieldcan.learning._signal import Entry, LearntSignal, bits_text, dbc_start
from fieldcan.learning._times import Times
from fieldcan.logs._log import Log

_OFFSET_BITS = 14
"""To name one offset of the clocks among all that are tried."""
_DECISIVE_BITS = 55
_CLOCKS_TRIED, _SESSIONS_TRIED = 3, 3
_COLUMNS_TRIED = 40
"""On all clocks together, which bounds the time when the reference is of another log."""
_FEW_VALUES = 300
_CLOSENESS = {
    Closeness.EXACT: "to their rounding",
    Closeness.BETWEEN: "to their rounding, between neighbouring frames",
    Closeness.FLICKER: "as closely as one frame agrees with the next",
    Closeness.NEARBY: "to their rounding, within a few seconds",
    Closeness.NOISY: "apart from noise",
}


def learn(
    log: Log | str | os.PathLike[str], reference: str | os.PathLike[str] | None = None, *, source: int | None = None
) -> Learnt:
    """Finds the columns of `reference`, a CSV file whose first column is the time, in the frames of `log`.

    Without a reference it proposes fields for every message. With `source`, only the 29-bit frames from that J1939
    address count. A column that cannot be proved is no error: it is in `left_out`, with the reason.
    Raises `FileFormatError` if a file is unusable, and `ValueError` for a source beyond 0 to 255.
    """
    if source is not None and not 0 <= source <= 255:
        raise ValueError(f"the source address {source} is not from 0 to 255")
    if not isinstance(log, Log):
        with Log(log) as opened:
            return learn(opened, reference, source=source)
    table = None if reference is None else read_reference(reference)
    if table and not log.timed:
        raise FileFormatError(f"{log.name}: it has no time stamps, so it cannot be held against a reference")
    streams, notes = read_streams(log, source)
    if not streams:
        sender = "" if source is None else f" from source address {source}"
        raise FileFormatError(f"{log.name}: it has no data frames{sender}")
    with np.errstate(all="ignore"):  # what is no float overflows when read as one
        if table is None:
            return Learnt(log.name, list(_proposals(streams)), None, notes)
        return _by_reference(log.name, streams, table, notes + table.notes)


def _proposals(streams: Sequence[Stream]) -> Iterator[Entry]:
    # A DBC has one message for an identifier, so of several channels the busiest counts.
    busiest = {stream.identity[:2]: stream.identity for stream in sorted(streams, key=lambda each: len(each.records))}
    for stream in streams:
        if stream.identity == busiest[stream.identity[:2]] and (stream.page is not None or not stream.multiplexer):
            for field, role in propose(stream.excerpt(LAYOUT_RECORDS), stream.barred, stream.big_endian_bits):
                name = f"{role.capitalize()}_{dbc_start(field)}" + f"_page{stream.page}" * (stream.page is not None)
                numbers = field.read(stream.records)
                low, high = np.fmin.reduce(numbers), np.fmax.reduce(numbers)
                seen = f"always {low:.10g}" if low == high else f"from {low:.10g} to {high:.10g}"
                evidence = f"Proposed from {len(numbers):,} frames alone: {seen}."
                signal = LearntSignal(name, *stream.identity[:2], field, stream.page, role, evidence=evidence)
                yield Entry(replace(signal, is_full_range=role in ("counter", "checksum")), stream)


def _by_reference(name: str, streams: Sequence[Stream], table: Reference, notes: list[str]) -> Learnt:
    streams = [stream for stream in streams if len(stream.records) > 1 and stream.varying]
    columns, left_out = _named([table.hours, *table.columns] if table.hours else table.columns), {}
    for title, column in columns.items():
        values = column.values[np.isfinite(column.values)]
        if len(values) < FEWEST_VALUES or not np.ptp(values):
            few = f"has fewer than {FEWEST_VALUES} values" if len(values) else "holds no numbers"
            left_out[title] = few if len(values) < FEWEST_VALUES else "is constant"
    usable = {title: column for title, column in columns.items() if title not in left_out}
    times, outcome = _best_outcome(streams, usable, table)
    left_out |= outcome.left_out
    entries = [_entry(title, columns[title], outcome.found[title]) for title in columns if title in outcome.found]
    if entries:
        first_s = float(times.seconds.min()) + outcome.clock.offset_s
        lead = f"{abs(first_s):,.2f} s {'before' if first_s < 0 else 'after'}"
        notes.append(f"The reference's times, read as {times.reading}, begin {lead} the log's first frame.")
        if abs(outcome.clock.drift) >= 1e-4:
            notes.append(f"The log's clock gains {outcome.clock.drift * 1e6:+.0f} ppm on it.")
    reasons = {title: left_out[title] for title in columns if title in left_out and columns[title] is not table.hours}
    return Learnt(name, entries, reasons, notes)


def _named(columns: list[Column]) -> dict[str, Column]:
    """By names that a DBC allows, each once."""
    named, counts = {}, Counter[str]()
    for column in columns:
        letters = unicodedata.normalize("NFKD", column.name.replace("µ", "u").replace("ß", "ss"))
        name = re.sub(r"\W+", "_", letters.encode("ascii", "ignore").decode())[:100].strip("_") or "Column"
        name = stem = "_" * name[0].isdigit() + name
        while name in named:
            counts[stem] += 1
            name = f"{stem}_{counts[stem] + 1}"
        named[name] = column
    return named


def _sessions(streams: Sequence[Stream]) -> list[tuple[float, float]]:
    """The whole log, then its longest stretches between silences, since operating hours stand still in those."""
    if not streams:
        return []
    times_s = np.unique(np.concatenate([stream.times_s for stream in streams]))
    silence_s = max(30, 5 * float(np.median([stream.period_s for stream in streams])))
    parts = sorted(np.split(times_s, np.flatnonzero(np.diff(times_s) > silence_s) + 1), key=lambda part: -np.ptp(part))
    return list(dict.fromkeys((float(part[0]), float(part[-1])) for part in (times_s, *parts[:_SESSIONS_TRIED])))


def _samples(column: Column, times: Times, is_clock: bool) -> Samples:
    rows = np.argsort(times.seconds, kind="stable")
    gaps_s = np.diff(times.seconds[rows])
    is_regular = np.ptp(gaps_s) < times.step_s / 100 and times.step_s < 60
    blur_s = 0 if is_regular else times.step_s / 2
    samples = Samples(times.seconds, column.values, column.steps, blur_s, is_clock, column.word_bits)
    return samples.take(rows[np.isfinite(column.values[rows])])


def _best_outcome(streams: Sequence[Stream], columns: dict[str, Column], table: Reference) -> tuple[Times, Outcome]:
    """Tries the readings of the time and the offsets of the clock in turn, until one leaves no doubt."""
    clocks, search = Clocks(streams), Search(streams)
    tried: list[tuple[Times, Outcome]] = []
    for times, session in itertools.product(table.times, _sessions(streams)):
        samples = {name: _samples(column, times, column is table.hours) for name, column in columns.items()}
        telling = [each for each in samples.values() if not each.is_unbiased and np.ptp(each.times_s)]
        is_short = sum(len(each.values) for each in telling) < _FEW_VALUES
        for clock in clocks.likeliest(telling, *session)[: _CLOCKS_TRIED * (1 + is_short)]:
            bits = max((each.bits for _, each in tried), default=0)
            score = max((each.clock.score for _, each in tried), default=0)
            is_spent = bits >= 3 * _DECISIVE_BITS or (
                len(tried) * len(columns) >= _COLUMNS_TRIED and clock.score <= score
            )
            if is_spent or clock.score < score * (0.9 if bits >= _DECISIVE_BITS else 0.7):
                break
            tried.append((times, search.on(clock, samples, *session)))
        if any(each.bits >= _DECISIVE_BITS for _, each in tried):
            break
    if not tried:
        reason = "is not on the bus: no field follows it at any offset of the clocks"
        return table.times[0], Outcome(Clock(0), {}, dict.fromkeys(columns, reason))
    times, best = max(tried, key=lambda each: each[1].bits)
    for name, match in list(best.found.items()):
        rivals = [each.found.get(name) for _, each in tried if each.bits > best.bits - 2 * LEAD_BITS]
        if best.bits < _OFFSET_BITS + ENOUGH_BITS + math.log2(len(tried)):
            best.left_out[name] = f"fits {match}, but on an unknown clock that may be chance; give more values"
        elif not all(rival and rival.clashes(match) for rival in rivals):
            best.left_out[name] = f"is ambiguous: it fits {match}, but another offset of the clocks is as likely"
        elif doubt := match.what_is_open():
            best.left_out[name] = f"is ambiguous: it {doubt}"
    best.found = {name: match for name, match in best.found.items() if name not in best.left_out}
    if not best.found:  # then no offset is known, nor what lies in the time of the log
        unknown = "is not on the bus, or the reference and the log have too little time in common"
        for name, reason in best.left_out.items():
            best.left_out[name] = unknown if "time of the log" in reason or "not on the" in reason else reason
    return times, best


def _entry(name: str, column: Column, match: Match) -> Entry:
    way, stream = match.chosen, match.stream
    line, field, samples = way.line, way.line.field, way.samples
    numbers, compared = field.read(stream.records), field.read(stream.records[stream.held(samples.times_s)])
    unmet = np.setdiff1d(np.intersect1d(no_value_codes(field), numbers), compared)
    rest = numbers[~np.isin(numbers, unmet)]
    # A signal that passes through such a number on its way does not mean it as a code.
    stride = 1 + np.abs(np.diff(rest)).mean()
    codes = [code for code in unmet.tolist() if field.width < 4 or np.abs(rest - code).min() > stride]
    reserved = 0xFB << field.width - 8 if field.width >= 8 and field.width % 4 == 0 else 2**field.width - 2
    is_top = field.kind == "u" and field.width > 1 and rest.max() >= reserved
    evidence = (
        f"{len(compared) - way.strays:,} of {len(compared):,} values from {samples.values.min():.7g} to "
        f"{samples.values.max():.7g} agree {_CLOSENESS[way.closeness]}; {match.evidence_bits:,.0f} bits of evidence."
    )
    doubts = [f"{twin} has the same values." for twin in match.twins]
    near = {other.field for other in match.trace.lines if other.bits < line.bits + LEAD_BITS}
    if len(widths := {field.width, *(other.width for other in near)}) > 1:
        doubts.append(f"The log leaves its width open: {min(widths)} to {max(widths)} bits fit.")
    if field.kind == "u" and field.width >= 8 and not line.bias and field._replace(kind="s") in near:
        doubts.append("It was never negative, so it may have a sign.")
    if others := sorted(each for each in near if each.is_big != field.is_big and each.width == field.width > 8):
        doubts.append(f"The other byte order fits too, as {bits_text(others[0])}.")
    if line.gain != 1:
        doubts.append(f"The reference reads {line.gain:.4f} times as much, {line.shift:+.2g}; it is taken to be off.")
    signal = LearntSignal(name, *stream.identity[:2], field, stream.page, "signal", line.scale, line.bias, column.unit)
    signal = replace(signal, column=column.name, evidence=evidence, doubts=tuple(doubts))
    signal = replace(signal, no_values=tuple(map(int, codes)), is_full_range=bool(is_top or column.word_bits))
    return Entry(signal, stream, match.trace.comparison.samples)
