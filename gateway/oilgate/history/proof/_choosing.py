"""Giving every column a place at once, so that what suits one column better is not another's."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from oilgate.history.proof._series import Series

_MOST_OPTIONS = 16


class Option(NamedTuple):
    """For one column, or for some that bear on each other. None is a column that the record lacks."""

    bits: float
    taken: int
    """A mask of the record's bytes that it needs."""
    series: Mapping[str, Series | None]


def totals(groups: Sequence[list[Option]]) -> list[tuple[float, Option]]:
    """For each option, the bits of the best choice of one from each group that has it, with no place taken twice."""
    ranked = [sorted(group, key=lambda option: -option.bits) for group in groups]
    ranked = [[each for n, each in enumerate(group) if n < _MOST_OPTIONS or not each.taken] for group in ranked]
    wanted_later = [0] * len(ranked)
    for n in reversed(range(len(ranked) - 1)):
        wanted_later[n] = wanted_later[n + 1]
        for option in ranked[n + 1]:
            wanted_later[n] |= option.taken

    def free(n: int, taken: int) -> list[tuple[Option, int]]:
        return [(each, (taken | each.taken) & wanted_later[n]) for each in ranked[n] if not each.taken & taken]

    # For what the earlier groups have taken, the most bits before each group, and then after it.
    before = [{0: 0.0}]
    for n in range(len(ranked)):
        before.append({})
        for taken, bits in before[n].items():
            for option, then in free(n, taken):
                before[-1][then] = max(before[-1].get(then, -1e9), bits + option.bits)
    found, after = [], {0: 0.0}
    for n in reversed(range(len(ranked))):
        rests = {taken: [(each.bits + after[then], each) for each, then in free(n, taken)] for taken in before[n]}
        found += [(before[n][taken] + bits, option) for taken, each in rests.items() for bits, option in each]
        after = {taken: max((bits for bits, _ in each), default=-1e9) for taken, each in rests.items()}
    return found[::-1]
