"""Which field each column of the reference is, on one clock; or why it has none."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from fieldcan.fields._agreement import FEW_LEVELS, PLAIN_BITS, STRAY_BITS, Agreement, Closeness, Line
from fieldcan.fields._field import Field
from fieldcan.fields._scaling import is_usual
from fieldcan.fields._series import Samples, may_be_no_value
from fieldcan.fields._surprise import flip_counts, surprise_bits
from fieldcan.fields._tracing import LEAD_BITS, Trace, Tracer, layout_bits, rough_fields, rough_numbers
from fieldcan.learning._clock import Clock
from fieldcan.learning._messages import Stream
from fieldcan.learning._reference import FEWEST_VALUES
from fieldcan.learning._signal import bits_text, place_text

ENOUGH_BITS = 7
"""Beyond what it takes to name the field: by chance, one column in 2 ** 7 would get that far."""
_MOST_ROWS, _ROUGH_ROWS = 1_000, 300
_SEEDS = 5
_TOO_EVEN = "changes too little or too evenly to prove a field"


@dataclass(eq=False)
class Match:
    stream: Stream
    trace: Trace
    chosen: Agreement
    evidence_bits: float
    rival: Line | None = None
    """One that is about as likely as the chosen line, and gives other values."""
    twins: list["Match"] = field(default_factory=list)
    """Other places that give the column as well."""

    @property
    def line(self) -> Line:
        return self.chosen.line

    @property
    def doubt_bits(self) -> float:
        """Compares two columns for one field."""
        way = self.chosen
        left = max(0, self.trace.variance - np.mean(way.samples.steps**2) / 8) / way.samples.values.var()
        return self.line.naming_bits + STRAY_BITS * (way.closeness + way.strays + math.log2(left + 1e-5))

    @cached_property
    def needed(self) -> frozenset[int]:
        """The bits that it has however wide it is."""
        near = {line.field for line in self.trace.lines if line.bits < self.line.bits + 2 * LEAD_BITS}
        own = frozenset(self.line.field.bits)
        return own.intersection(*(each.bits for each in near)) or own

    def meets(self, other: "Match") -> bool:
        """Whether both can be in one frame."""
        ours, theirs = self.stream, other.stream
        return ours.identity[:2] == theirs.identity[:2] and len({ours.page, theirs.page} - {None}) < 2

    def clashes(self, other: "Match") -> bool:
        return self.meets(other) and not self.needed.isdisjoint(other.needed)

    def follows(self, other: "Match") -> bool:
        """Whether all through the log its values are the other's last or next."""
        ours, theirs = (each.line.values(each.stream.records) for each in (self, other))
        around = theirs[(other.stream.held(self.stream.times_s) + np.array([[0], [1]])).clip(max=len(theirs) - 1)]
        return not self.chosen.differs(ours, around).all(axis=0).any()

    def what_is_open(self) -> str | None:
        """Why its values in the log are in doubt, though it is the column's place."""
        line, rival = self.line, self.rival
        if rival is None:
            return None
        if (rival.scale, rival.bias) == (line.scale, line.bias):
            return f"fits {self} and {bits_text(rival.field)}, which differ in frames that the reference does not cover"
        ours, theirs = (f"the scale {each.scale:.7g} and offset {each.bias:.7g}" for each in (line, rival))
        return f"fits {self} with {ours}, and {bits_text(rival.field)} with {theirs}"

    def __str__(self) -> str:
        return place_text(self.stream, self.line.field)


@dataclass
class Outcome:
    clock: Clock
    found: dict[str, Match]
    left_out: dict[str, str]

    @property
    def bits(self) -> float:
        """Capped for each column, so that one rich column does not outvote many."""
        return sum(min(match.evidence_bits, 60) for match in self.found.values())


class Search:
    def __init__(self, streams: Sequence[Stream]) -> None:
        self._rough = {
            stream: [each for each in rough_fields(stream.excerpt(4_000)) if stream.barred.isdisjoint(each.bits)]
            for stream in streams
        }
        self._flips = {stream: flip_counts(stream.records) for stream in streams}
        self._counts = np.sort([count for each in self._flips.values() for count, _ in set(each.values())])

    def _evidence_bits(self, stream: Stream, way: Agreement) -> float:
        """A field is named by its calmest bit, and only those that are about as calm could have been taken for it."""
        flips, line = self._flips[stream], way.line
        calmest = min(flips[bit][0] for bit in line.field.bits if bit in flips)
        others = np.searchsorted(self._counts, 2 * max(calmest, way.samples.changes), "right")
        naming_bits = min(stream.layout.bits_against(line.field), layout_bits(line.field) + 1)
        naming_bits += math.log2(others) + line.naming_bits
        naming_bits += ENOUGH_BITS * (way.samples.changes < 2)  # many things happen once, and at the same moment
        return surprise_bits(way.samples, way.widths) - naming_bits - STRAY_BITS * way.strays

    def on(self, clock: Clock, columns: Mapping[str, Samples], start_s: float, end_s: float) -> Outcome:
        """Searches the log between these times."""
        left_out, shared, options = {}, {}, {}
        for name, column in columns.items():
            samples = clock.apply(column)
            samples = samples.take((samples.times_s >= start_s) & (samples.times_s <= end_s)).thinned(_MOST_ROWS)
            if len(samples.values) < FEWEST_VALUES:
                left_out[name] = f"has fewer than {FEWEST_VALUES} values in the time of the log"
            elif not samples.changes:
                left_out[name] = "is constant in the time of the log"
            elif surprise_bits(samples, samples.steps) < ENOUGH_BITS + 3:
                left_out[name] = _TOO_EVEN
            else:
                shared[name] = samples
        for name, seeds in self._seeds(shared).items():
            matches = self._matches(shared[name], seeds)
            if isinstance(matches, str):
                left_out[name] = matches
            else:
                options[name] = matches
        _drop_the_loose(options, left_out)
        return Outcome(clock, _assigned(options, left_out), left_out)

    def _seeds(self, columns: Mapping[str, Samples]) -> dict[str, list[tuple[float, Stream, Field]]]:
        """For each column the rough fields that follow it best, in separate places, with the share they leave."""
        seeds: dict[str, list[tuple[float, Stream, Field]]] = {name: [] for name in columns}
        if not columns:
            return seeds
        thinned = [samples.thinned(_ROUGH_ROWS) for samples in columns.values()]
        times_s = np.unique(np.concatenate([samples.times_s for samples in thinned]))
        values, present = np.zeros((2, len(times_s), len(columns)))
        for n, samples in enumerate(thinned):
            rows = np.searchsorted(times_s, samples.times_s)
            values[rows, n] = (samples.values - samples.values.mean()) / (samples.values.std() or 1)
            present[rows, n] = 1
        for stream, fields in self._rough.items():
            if not fields or (covered := stream.covers(times_s)).sum() < FEWEST_VALUES:
                continue
            at, after, between = stream.between(times_s)
            rows = np.concatenate([at, after])
            held, following = np.hsplit(rough_numbers(fields, stream.records[rows]), 2)
            numbers = np.vstack([held, held + between * np.nan_to_num(following - held)])
            known = (np.isfinite(numbers) & covered).astype(np.float64)
            x = np.where(known, numbers, 0)
            x = known * (x - x.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1))
            count, sum_x, sum_y = np.maximum(known @ present, 1), x @ present, known @ values
            spreads = (x**2 @ present - sum_x**2 / count) * (known @ values**2 - sum_y**2 / count - 1e-9).clip(0)
            left = 1 - (x @ values - sum_x * sum_y / count) ** 2 / np.where(spreads > 0, spreads, math.inf)
            # A field that is there for few of the rows must follow them all the better.
            left = np.clip(left, 1e-5, 1) ** np.sqrt((count - 3).clip(0) / (present.sum(axis=0) - 3).clip(1))
            for name, shares in zip(columns, np.minimum(*np.vsplit(left, 2)).T, strict=True):
                taken: set[int] = set()
                for at in np.argsort(shares)[:40]:
                    if shares[at] < 0.6 and taken.isdisjoint(fields[at].bits[-4:]):
                        seeds[name].append((float(shares[at]), stream, fields[at]))
                        taken.update(fields[at].bits[-8:])
        return {name: sorted(each, key=lambda seed: seed[0]) for name, each in seeds.items()}

    def _matches(self, samples: Samples, seeds: list[tuple[float, Stream, Field]]) -> list[Match] | str:
        """The likeliest first, or the reason why there is none."""
        traces: list[tuple[Stream, Trace]] = []
        matches: list[Match] = []
        for share, stream, seed in seeds:
            proved = [match.trace.variance for match in matches if match.evidence_bits >= ENOUGH_BITS]
            is_far = share > (10 * seeds[0][0] + 0.01 if proved else 4 * seeds[0][0] + 0.08)
            if is_far or len(traces) >= _SEEDS * (2 if proved or share < 0.02 else 1):
                break
            covered = samples.take(stream.covers(samples.times_s))
            traced = [set(each.field.bits) for other, each in traces if other is stream]
            is_traced = any(set(seed.bits[-4:]) <= bits or bits <= set(seed.bits) for bits in traced)
            if len(covered.values) >= FEWEST_VALUES and covered.changes and not is_traced:
                tracer = Tracer(stream, covered, stream.barred, partial(getattr, stream, "layout"))
                found = tracer.trace(seed, 4 * min(proved, default=math.inf))
                traces.append((stream, found))
                if (way := found.agreement()) and not _is_a_mixture(stream, way):
                    matches.append(Match(stream, found, way, self._evidence_bits(stream, way)))
        if not any(match.evidence_bits >= ENOUGH_BITS for match in matches):
            return _why_not(matches, traces)
        doubts = {
            match: match.line.bits
            + (match.stream.page is not None)
            - 2 * STRAY_BITS * math.log2(len(match.chosen.widths))
            for match in matches
        }
        ranked: list[Match] = []
        for match in sorted(matches, key=doubts.__getitem__):
            if not any(match.clashes(other) and match.stream.identity == other.stream.identity for other in ranked):
                ranked.append(match)
        return [match for match in ranked if doubts[match] < doubts[ranked[0]] + LEAD_BITS]


def _is_a_mixture(stream: Stream, way: Agreement) -> bool:
    """Samples that keep step with a multiplexer meet one page only, and take it for the whole message."""
    if stream.page is not None or way.samples.spacing_s < 1.5 * stream.period_s:
        return False
    numbers = way.line.field.read(stream.records[stream.held(way.samples.times_s[:1])[0] :][:4_000])
    numbers = np.nan_to_num(numbers)[~may_be_no_value(way.line.field, numbers) | (stream.multiplexer is not None)]
    travels = [np.abs(numbers[lag:] - numbers[:-lag]).mean() for lag in range(1, min(65, len(numbers) // 4))]
    sampled = np.abs(np.diff(way.samples.values)).mean() / abs(way.line.scale)
    if stream.multiplexer and travels:
        return bool(min(*travels, 2 * sampled) < 0.7 * travels[0])
    return len(travels) > 1 and max(min(travels), sampled / 2, 1) < 0.2 * travels[0]


def _why_not(matches: list[Match], traces: list[tuple[Stream, Trace]]) -> str:
    if matches:
        best = max(matches, key=lambda match: match.evidence_bits)
        return f"{_TOO_EVEN}; {best} would fit"
    shares = [
        (each.variance / each.comparison.samples.values.var(), place_text(stream, each.field))
        for stream, each in traces
    ]
    if shares and min(shares)[0] < 0.1:
        share, place = min(shares)
        return f"only moves like {place}, with differences of {100 * math.sqrt(share):.2g} % of its spread"
    return "is not on the bus: no field follows it"


def _drop_the_loose(options: dict[str, list[Match]], left_out: dict[str, str]) -> None:
    """Where most columns need no allowance, one that needs it is another quantity that moves alike."""
    best = {name: matches[0] for name, matches in options.items()}
    ways = [match.chosen for match in best.values()]
    for name, match in best.items():
        way = match.chosen
        # An odd scale can bend a like quantity into the room between two frames.
        closeness = way.closeness + (way.closeness == Closeness.BETWEEN and not is_usual(way.line.scale))
        if closeness == Closeness.NOISY:
            exact = [each.closeness <= Closeness.BETWEEN and each.samples.levels >= FEW_LEVELS for each in ways]
        else:
            exact = [each.closeness <= closeness - 2 and each.is_lively for each in ways]
        is_excused = way.is_random and (closeness < Closeness.NOISY or way.line.naming_bits <= PLAIN_BITS)
        if not is_excused and sum(exact) >= sum(each.closeness >= way.closeness for each in ways):
            left_out[name] = f"only moves like {match}: it differs by more than rounding, and other columns do not"
            del options[name]


def _assigned(options: dict[str, list[Match]], left_out: dict[str, str]) -> dict[str, Match]:
    """No two columns get the same bit. A column yields a field to one that fits it clearly better, or has no other."""
    lost = {}
    for _ in options:
        sure = {name: matches[0] for name, matches in options.items() if len(matches) == 1}
        for name, matches in options.items():
            for match, (rival, theirs) in itertools.product(list(matches), sure.items()):
                is_loose = theirs.chosen.closeness >= Closeness.FLICKER
                lead_bits = -LEAD_BITS if len(matches) > 1 else 2 + 2 * STRAY_BITS * is_loose
                is_behind = rival != name and match.doubt_bits > theirs.doubt_bits + lead_bits
                if is_behind and match in matches and match.clashes(theirs):
                    matches.remove(match)
                    lost[name] = f"fits {match}, but {rival} fits there better"
    found: dict[str, Match] = {}
    for name, matches in options.items():
        if not matches:
            left_out[name] = lost[name]
            continue
        first = matches[0]
        rivals = [other for other, each in options.items() if other != name and any(map(first.clashes, each))]
        free = [match for match in matches if not any(map(match.clashes, found.values()))]
        is_unsure = rivals or first.chosen.samples.levels < FEW_LEVELS
        if len(rivals) >= len(matches) or not free:
            left_out[name] = f"is ambiguous: {first} fits {' and '.join(rivals)} as well"
        elif is_unsure and not all(first.follows(twin) and twin.follows(first) for twin in matches[1:]):
            left_out[name] = f"is ambiguous: it fits {' and '.join(map(str, matches[:3]))} alike"
        elif free[0].evidence_bits < ENOUGH_BITS:
            left_out[name] = _why_not(free, [])
        else:
            found[name], free[0].twins = free[0], [match for match in matches if match is not free[0]]
    placed: list[Match] = []
    for name, match in sorted(found.items(), key=lambda item: -item[1].evidence_bits):
        taken: frozenset[int] = frozenset()
        for other in found.values():
            if other is not match and match.meets(other):
                taken = taken.union(other.line.field.bits if other in placed else other.needed, other.stream.barred)
        if way := match.trace.agreement(taken):
            match.chosen, match.rival = way, match.trace.rival(way, taken)
            placed.append(match)
        else:
            left_out[name] = f"is ambiguous: {match} overlaps another column's field"
    return {name: match for name, match in found.items() if match in placed}
