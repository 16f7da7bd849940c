"""From evidence to a layout in which each column is proved by itself."""

from fractions import Fraction

import numpy as np

from fieldcan.fields import Fit
from oilgate.history._cells import cells_of
from oilgate.history._layout import (
    LAYOUT_FORMAT,
    MAX_ALTERNATIVES,
    Alternative,
    Layout,
    LayoutField,
    Place,
    shipped_layout,
)
from oilgate.history._sample import ONE, Found, Sample
from oilgate.history.proof._condition import Condition
from oilgate.history.proof._evidence import Evidence
from oilgate.history.proof._gradients import find_gradients
from oilgate.history.proof._judging import Verdict, judge, lookalikes
from oilgate.history.proof._particles import Particles
from oilgate.history.proof._result import Proof, essential_columns
from oilgate.history.proof._series import Timeline, can_tell
from oilgate.history.proof._tables import CONC, ISO
from oilgate.history.proof._time import Clock, Sighting, precision_h
from oilgate.history.proof._tracking import ZERO, Tracking
from oilgate.models._model import Model


def prove(model: Model, evidence: Evidence, own: Layout | None = None) -> Proof:
    """`own` is the user's layout. Its columns need no support, but they must not be contradicted."""
    if not evidence.records:
        return Proof(model, None, missing=dict.fromkeys(model.columns, "the history memory has no record yet"))
    with np.errstate(all="ignore"):  # most places are no floats, and overflow when read as such
        return _Prover(model, evidence, own).proof()


class _Prover:
    def __init__(self, model: Model, evidence: Evidence, own: Layout | None) -> None:
        self._model, self._own = model, own
        self._places = Sample(evidence.records)
        self._clock = Clock(model, evidence, self._places)
        self._sightings: list[Sighting] = []
        self._unfit: dict[str, str] = {}
        self._refuted: dict[str, str] = {}
        self._is_oil_new = self._has_time = False

    def proof(self) -> Proof:
        model, places = self._model, self._places
        given, is_named = self._given()
        time = self._clock.find()
        if time is None and "Time" in given and (verdict := self._clock.judge(given["Time"][0]))[0]:
            time = Found(given["Time"], verdict[1])
        self._sightings, self._has_time = self._clock.sightings(time.fits[0]) if time else [], bool(time)
        verdicts = judge(model, places, self._clock, self._sightings, given)
        found = self._merged(self._inferred(time), given, verdicts, is_named)
        fields = self._fields(found)
        names = [field.name for field in fields]
        own = self._own if self._own is not None and self._own.size == places.size else None
        columns = (own.columns or [field.name for field in own.fields] * (not model.measured)) if own else []
        columns = list(dict.fromkeys((*(columns or model.columns), *names)))
        listed = [] if model.measured and tuple(columns) == model.columns else columns  # an OPCom's go without saying
        layout = Layout(format=LAYOUT_FORMAT, size=places.size, fields=fields, columns=listed) if fields else None
        lacking = [name for name in columns if name not in names]
        particles = Particles(model, places, self._sightings)
        return Proof(
            model,
            layout,
            bases={name: found[name].basis for name in columns if name in names},
            missing={name: self._why_missing(name, verdicts.get(name) if is_named else None) for name in lacking},
            refuted=self._unfit or (self._refuted if is_named else {}),
            disproved=frozenset(name for name in self._refuted if name not in names),
            sampled=places.count,
            watched=sum(each.is_close for each in self._sightings),
            time_step_h=precision_h(places, time.fits[0], np.nanmax(places.values(time.fits[0]))) if time else 0,
            unruly=frozenset(particles.broken_live() if model.measured else ()),
            raws=places.raws,
        )

    def _given(self) -> tuple[dict[str, list[Fit]], bool]:
        """The layout that is worth testing, and whether the user or the record itself names its columns."""
        model, places = self._model, self._places
        if self._own is not None and self._own.size != places.size:
            sizes = [f"{size} bytes" if size else "lines of text" for size in (places.size, self._own.size)]
            reason = "the sensor's records have {} and the layout's {}".format(*sizes)
            self._unfit = dict.fromkeys((field.name for field in self._own.fields), reason)
        layout = self._own if self._own is not None and not self._unfit else shipped_layout(model)
        if layout.size == places.size:
            ways = {field.name: field.ways() for field in layout.fields}
            given = {
                name: [Fit(row, *numbers) for place, *numbers in each if (row := places.row_of(place)) is not None]
                for name, each in ways.items()
            }
            return {name: fits for name, fits in given.items() if fits}, layout is self._own
        if places.size is not None:
            return {}, False
        cells = cells_of(places.raws[0]) or []
        labels = {cell.name.lower(): n for n, cell in enumerate(cells) if cell.name}
        order = {name: n for n, name in enumerate(model.columns[: len(cells) if model.measured else 0])}
        offsets = {name: labels[name.lower()] for name in model.quantities if name.lower() in labels} or order
        given = {}
        for name, offset in offsets.items():
            classes = model.quantities[name].classes
            row = places.row_of(Place(offset=offset, type="class" if classes else "text"))
            assert row is not None
            given[name] = [Fit(row, ONE, Fraction(classes.index("0") if classes else 0))]
        return given, bool(labels)

    def _inferred(self, time: Found | None) -> dict[str, Found]:
        model, places, found = self._model, self._places, {}
        if time is not None:
            found["Time"] = time
            places.claim(time.fits)
            orders = {bool(places.is_big[fit.row]) for fit in time.fits}
            if len(orders) == 1:  # a firmware has one byte order
                places.usable &= (places.is_big == orders.pop()) | (places.widths == 8)
        others = [name for name in (model.columns if model.measured else model.reading_names) if name != "Time"]
        if model.measured:
            particles = Particles(model, places, self._sightings)
            found |= particles.find()
            others = [name for name in others if name not in (*CONC.values(), *ISO.values(), *particles.classes)]
        else:
            found |= self._of_the_oil(time.fits[0]) if time else {}
            others = [name for name in others if model.quantities[name].hex_digits]
        return found | Tracking(model, places, self._sightings).find(sorted(others))

    def _of_the_oil(self, time: Fit) -> dict[str, Found]:
        places, sightings = self._places, self._clock.sightings(time, with_loose=True)
        if not can_tell(places.values(time), self._clock.period_h, sightings):
            return {}
        timeline = Timeline(places, time, self._clock.period_h, sightings)
        condition = Condition(self._model, timeline)
        found, self._is_oil_new = condition.find(), condition.is_new
        for each in found.values():
            places.claim(each.fits)
        return found | find_gradients(places, timeline.whole, found)

    def _merged(
        self, inferred: dict[str, Found], given: dict[str, list[Fit]], verdicts: dict[str, Verdict], is_named: bool
    ) -> dict[str, Found]:
        places = self._places
        for name, fits in given.items():
            if is_named and name in inferred and set(fits) <= set(inferred[name].fits) and not self._model.measured:
                verdicts[name] = Verdict(True, inferred[name].basis)
            for other, found in inferred.items() if verdicts[name].holds is not False else ():
                ours, theirs = places.agreed(fits), places.agreed(found.fits)
                if other == name and (np.abs(ours - theirs) > 1e-9 * np.abs(theirs)).any():
                    verdicts[name] = Verdict(False, "the evidence puts it elsewhere, or gives it another scale")
                elif other != name and places.needed(found.fits) & places.needed(fits):
                    verdicts[name] = Verdict(False, f"its bytes hold {other}")
        against = {name: verdict.reason for name, verdict in verdicts.items() if verdict.holds is False}
        self._refuted = against
        held = [name for name, verdict in verdicts.items() if verdict.holds]
        kept = {name: Found(given[name], verdicts[name].reason) for name in held}
        if is_named:
            if "Time" not in against:  # else it is another firmware's layout
                untested = [name for name, verdict in verdicts.items() if verdict.holds is None]
                kept |= {name: Found(given[name], "it is named so; nothing contradicts it") for name in untested}
            return inferred | kept
        # A guess must be right for the most part, or what it has right is luck.
        if "Time" not in held or len(held) <= 2 * len(against) + 2:
            return inferred
        if self._model.measured:
            alike = lookalikes(Particles(self._model, places, self._sightings), places, {n: given[n] for n in held})
            kept |= {name: Found(fits, kept[name].basis) for name, fits in alike.items()}
            if against.keys() & CONC.values():  # they are all stored alike
                kept = {name: found for name, found in kept.items() if name not in CONC.values()}
        if not against:
            # It holds wherever it can be tested. Its zeros could still be in each other's places.
            zeros = [name for name, verdict in verdicts.items() if verdict.reason == ZERO]
            for name in zeros:
                fit = given[name][0]
                kin = [given[each][0] for each in zeros if places.types[given[each][0].row] == places.types[fit.row]]
                fits = list(dict.fromkeys((fit, *(Fit(each.row, fit.scale, fit.bias) for each in kin))))
                kept[name] = Found(
                    fits, "it is zero as the live value is, in a layout that holds wherever it is tested"
                )
            return inferred | kept | {name: inferred[name] for name in zeros if name in inferred}
        return kept | inferred

    def _fields(self, found: dict[str, Found]) -> list[LayoutField]:
        places, fields, taken = self._places, [], set[int]()
        # Those with a choice of places come last, and take one that is still free.
        for name, each in sorted(found.items(), key=lambda item: not places.needed(item[1].fits)):
            first = next((fit for fit in each.fits if taken.isdisjoint(places.span(fit.row))), None)
            if first is None or len(each.fits) > MAX_ALTERNATIVES or np.isnan(places.agreed(each.fits)).all():
                continue
            taken |= places.span(first.row)
            also = [
                Alternative(
                    **dict(places.place(fit.row)),
                    scale=None if fit.scale == first.scale else fit.scale,
                    bias=None if fit.bias == first.bias else fit.bias,
                )
                for fit in each.fits
                if fit != first
            ]
            place = dict(places.place(first.row))
            fields.append(LayoutField(name=name, scale=first.scale, bias=first.bias, also=also, **place))
        return sorted(fields, key=lambda field: field.offset)

    def _why_missing(self, name: str, verdict: Verdict | None) -> str:
        quantity = self._model.quantities.get(name)
        if verdict is not None and verdict.holds is False:
            return f"the record layout is wrong about it: {verdict.reason}"
        if name == "Time":
            return "no place in the history records rises and ends at the live time"
        if not self._has_time and not self._model.measured:
            return "its place in the history records cannot show until that of Time does"
        if name in essential_columns(self._model) and self._is_oil_new:
            return "the oil is new since the last record, so its place or scale is open; ask again after the next"
        if name in essential_columns(self._model) or (self._model.measured and not (quantity and quantity.hex_digits)):
            return (
                "the history records so far do not show its place in their layout; that takes more, or more varied ones"
            )
        if name in ("PTG", "CTG"):
            return "the history records lack it, or the sensor does not compensate by it; a layout file can name it"
        if quantity is None or not quantity.objects:
            return "no live object can show its place in the history records' layout; a layout file can name it"
        return "its place in the history records' layout shows only as its live value changes while records arrive"
