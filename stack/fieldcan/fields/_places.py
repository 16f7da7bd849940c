"""The fields that a set of records might have, and which of them the columns of known values can take."""

from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fieldcan.fields._field import Field, Numbers, Records, byte_fields
from fieldcan.fields._known import Known, oddness

Rows = NDArray[np.intp]


class Fit(NamedTuple):
    """A column's value is that of a row of `Places`, times the scale, plus the bias."""

    row: int
    scale: Fraction = Fraction(1)
    bias: Fraction = Fraction(0)


class Places:
    """`numbers` has a row for each of `fields` and a column for each record.

    `steps` (from one stored number to the next; 0 for a float) and `types` follow from the fields. Give them where the
    numbers were not cut out of bytes, such as the cells of a line of text.
    """

    def __init__(
        self, fields: Sequence[Field], numbers: Numbers, steps: Sequence[float] = (), types: Sequence[str] = ()
    ) -> None:
        self.fields, self.numbers = list(fields), numbers
        self.steps = np.array(steps or [float(field.kind != "f") for field in fields])
        self.types = np.array(types or [field.type for field in fields])
        self.is_float = self.steps == 0
        self.is_big = np.array([field.is_big for field in fields])
        self.starts = np.array([field.start for field in fields])
        self.widths = np.array([field.width for field in fields])
        self.usable = np.ones(len(fields), bool)
        """`claim` strikes places out, and so may the caller."""
        self._spans: dict[int, frozenset[int]] = {}

    @staticmethod
    def cut(records: Records, fields: Sequence[Field] | None = None) -> tuple[Sequence[Field], Numbers]:
        """The constructor's arguments for a matrix with a row of bytes for each record. By default, `byte_fields`."""
        fields = byte_fields(records.shape[1]) if fields is None else fields
        numbers = np.empty((len(fields), len(records)))
        for row, field in enumerate(fields):
            numbers[row] = field.read(records)
        return fields, numbers

    @property
    def count(self) -> int:
        """Of records."""
        return int(self.numbers.shape[1])

    def span(self, row: int) -> frozenset[int]:
        """The bits of a place, numbered as in `Field.bits`."""
        if row not in self._spans:  # those of all places would take megabytes
            self._spans[row] = frozenset(self.fields[row].bits)
        return self._spans[row]

    def rows(self, *types: str) -> Rows:
        """The usable places of these types."""
        return np.flatnonzero(self.usable & np.isin(self.types, types))

    def values(self, fit: Fit) -> Numbers:
        """What the fit gives for each record."""
        values: Numbers = self.numbers[fit.row] * float(fit.scale) + float(fit.bias)
        return values

    def agreed(self, fits: list[Fit]) -> Numbers:
        """Their values, with NaN for the records on which the fits differ."""
        first = self.values(fits[0])
        alike = np.all([np.isclose(self.values(fit), first, rtol=1e-12, atol=0) for fit in fits], axis=0)
        return np.where(alike, first, np.nan)

    def fits(self, known: Known, records: Sequence[int] | slice = slice(None)) -> list[Fit]:
        """The usable places that give the known values of these records exactly, the narrowest first.

        Only the plainest count, since a constant neighbour always allows a contrived fit beside the true one.
        """
        fits = []
        with np.errstate(all="ignore"):  # most places are no floats, and overflow when read as such
            for row in np.flatnonzero(self.usable).tolist():
                if scaling := known.scaling(self.numbers[row][records], is_f32=self.types[row] == "f32"):
                    fits.append(Fit(row, *scaling))
        plainest = min((oddness(fit.scale, fit.bias) for fit in fits), default=None)
        fits = [fit for fit in fits if oddness(fit.scale, fit.bias) == plainest]
        fits = [fit for fit in fits if not any(self._is_padded(fit, other) for other in fits)]
        return sorted(fits, key=lambda fit: self.widths[fit.row])

    def _is_padded(self, fit: Fit, other: Fit) -> bool:
        """Whether it is the other fit plus neighbouring bits, which a larger bias or a finer scale cancels out."""
        overlaps = not self.span(fit.row).isdisjoint(self.span(other.row))
        return overlaps and (abs(other.bias), -other.scale) < (abs(fit.bias), -fit.scale)

    def needed(self, fits: list[Fit]) -> frozenset[int]:
        """The bits that all of the fits have."""
        return frozenset.intersection(*(self.span(fit.row) for fit in fits))

    def claim(self, fits: list[Fit]) -> None:
        """Strikes out the places on bits that a column with these fits needs."""
        needed = self.needed(fits)
        is_near = (self.starts < max(needed, default=0) + 8) & (self.starts + self.widths > min(needed, default=0) - 8)
        for row in np.flatnonzero(self.usable & is_near):
            self.usable[row] = needed.isdisjoint(self.fields[row].bits)

    def exclusive(self, options: Mapping[str, list[Fit]]) -> dict[str, list[Fit]]:
        """Without the fits on a bit which another column needs in all of its own, unless none would be left."""
        narrowed, before = {name: fits for name, fits in options.items() if fits}, None
        while narrowed != before:
            before, needs = dict(narrowed), {name: self.needed(fits) for name, fits in narrowed.items()}
            for name, fits in before.items():
                taken = {bit for other, need in needs.items() if other != name for bit in need}
                narrowed[name] = [fit for fit in fits if taken.isdisjoint(self.span(fit.row))] or fits
        return narrowed

    def uncontested(self, options: Mapping[str, list[Fit]]) -> dict[str, list[Fit]]:
        """Like `exclusive`, and without the columns that still need the same bit."""
        narrowed = self.exclusive(options)
        claims = Counter(bit for fits in narrowed.values() for bit in self.needed(fits))
        return {name: fits for name, fits in narrowed.items() if all(claims[bit] == 1 for bit in self.needed(fits))}

    def runs(self, options: list[list[Fit]]) -> list[list[Fit]]:
        """The ways in which the columns stand one after the other, stored alike, as an array does."""
        runs = []
        for first in options[0]:
            # Single bytes may be the low ones of wider numbers.
            for stride in (8, 16, 32) if self.types[first.row] in ("u8", "s8") else (self.widths[first.row],):
                run = [
                    fit
                    for n, fits in enumerate(options)
                    for fit in fits
                    if self.starts[fit.row] == self.starts[first.row] + n * stride
                    and self._form(fit) == self._form(first)
                ]
                if len(run) == len(options):
                    runs.append(run)
        return runs

    def _form(self, fit: Fit) -> tuple[object, ...]:
        return self.types[fit.row], self.is_big[fit.row], fit.scale, fit.bias


def strays_allowed(count: int) -> int:
    """So many of `count` records may be damaged, as by a power cut while they were written."""
    return (count + 42) // 50
