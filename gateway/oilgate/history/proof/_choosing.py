"""Giving every column a place at once, so that what suits one column better is not another's."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from oilgate.history.proof._series import Series

_MOST_OPTIONS, _MOST_STATES = 16, 300


class Option(NamedTuple):
    """For one column, or for some that bear on each other. None is a column that the record lacks."""

    bits: float
    taken: int  # a mask of the record's bytes that it needs
    series: Mapping[str, Series | None]


def totals(groups: Sequence[list[Option]]) -> list[tuple[float, Option]]:
    """For each option, the bits of the best choice of one from each group that has it, with no place taken twice."""
    ranked = [sorted(group, key=lambda option: -option.bits) for group in groups]
    ranked = [[each for n, each in enumerate(group) if n < _MOST_OPTIONS or not each.taken] for group in ranked]
    wanted_later = [reduce(or_, (o.taken for group in ranked[n + 1 :] for o in group), 0) for n in range(len(ranked))]

    def free(n: int, taken: int) -> list[tuple[Option, int]]:
        return [(each, (taken | each.taken) & wanted_later[n]) for each in ranked[n] if not each.taken & taken]

    # For what the earlier groups have taken, the most bits before each group, and then after it.
    before = [{0: 0.0}]
    for n in range(len(ranked)):
        reached: dict[int, float] = {}
        for taken, bits in before[n].items():
            for option, then in free(n, taken):
                reached[then] = max(reached.get(then, -1e9), bits + option.bits)
        before.append(dict(sorted(reached.items(), key=lambda each: -each[1])[:_MOST_STATES]))
    found, after = [], {0: 0.0}
    for n in reversed(range(len(ranked))):
        rests = {taken: [(o.bits + after.get(then, -1e9), o) for o, then in free(n, taken)] for taken in before[n]}
        found += [(before[n][taken] + bits, option) for taken, each in rests.items() for bits, option in each]
        after = {taken: max((bits for bits, _ in each), default=-1e9) for taken, each in rests.items()}
    return found[::-1]
