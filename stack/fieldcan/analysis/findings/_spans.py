"""Stretches of time, for asking quickly whether something falls within one."""

import bisect
from collections.abc import Iterable, Iterator

from fieldcan.analysis.findings._findings import Occurrence

Span = tuple[float, float]


class Spans:
    """Those that overlap are one. A log without times has NaN for them, which falls within nothing."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._starts_s: list[float] = []
        self._ends_s: list[float] = []
        for start_s, end_s in sorted(each for each in spans if each[0] <= each[1]):
            if self._ends_s and start_s <= self._ends_s[-1]:
                self._ends_s[-1] = max(self._ends_s[-1], end_s)
            else:
                self._starts_s.append(start_s)
                self._ends_s.append(end_s)

    def within(self, start_s: float, end_s: float) -> Iterator[Span]:
        """Their parts between these times."""
        for at in range(bisect.bisect_right(self._ends_s, start_s), bisect.bisect_left(self._starts_s, end_s)):
            yield max(start_s, self._starts_s[at]), min(end_s, self._ends_s[at])

    def cover(self, start_s: float, end_s: float | None = None) -> bool:
        begun = bisect.bisect_right(self._starts_s, start_s)
        return begun > 0 and (start_s if end_s is None else end_s) <= self._ends_s[begun - 1]

    def cover_starts(self, occurrence: Occurrence) -> bool:
        """Its own, and those of its repeats."""
        return self.cover(occurrence.start_s, occurrence.last_s)

    def cover_whole(self, occurrence: Occurrence) -> bool:
        return self.cover(occurrence.start_s, occurrence.until_s)
