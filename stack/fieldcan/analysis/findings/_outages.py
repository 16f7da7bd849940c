"""Which nodes went away together, as when the power is turned off, and which of them did not keep in step."""

import bisect
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from fieldcan.analysis.findings._findings import Finding, Party
from fieldcan.analysis.findings._spans import Span, Spans

OUTAGES = ("ecu_silent", "heartbeat_lost", "guarding_lost")
SETTLING_S = 5.0
_TOGETHER_S = 3.0
_PAIR_TOGETHER_S = 1.1
_RUN_ON_S = 120.0  # some ECUs go on after the ignition is off, to purge the exhaust fluid or cool down
_SLOWEST_START_S = 120.0
_RUN_DOWN_S = 10.0  # of an engine
_OPEN_GROUPS = 4


class Outage(NamedTuple):
    start_s: float
    end_s: float
    party: Party


class Blackout:
    def __init__(self, outages: list[Outage], engine_runs: Spans) -> None:
        self.outages = outages
        self.start_s = outages[0].start_s
        self.engine_ran_on = engine_runs.cover(self.start_s, outages[-1].start_s + _RUN_DOWN_S)
        returns_s = sorted(each.end_s for each in outages if each.end_s < math.inf)
        self.end_s = returns_s[len(returns_s) // 2] if returns_s else math.inf
        self.stragglers: dict[Outage, float] = {}
        """The outages that went on after the others were back, and from when their nodes were missed."""

    @property
    def parties(self) -> list[Party]:
        return sorted({each.party for each in self.outages}, key=lambda party: party.order)

    def left_on(self, present: Mapping[Party, Span]) -> set[Party]:
        around = {
            party for party, (first_s, last_s) in present.items() if first_s < self.end_s and last_s > self.start_s
        }
        return around.difference(self.parties)


def outages_of(findings: Iterable[Finding], codes: Collection[str]) -> list[Outage]:
    """The times of the findings with these codes, except where room ran out and their ends are unknown."""
    return [
        Outage(at.start_s, at.until_s if at.end_s is not None else at.start_s, each.party)
        for each in findings
        if each.code in codes
        for at in each.occurrences
        if not math.isnan(at.start_s) and not (at.repeats and at.end_s is not None)
    ]


def by_party(outages: Iterable[Outage]) -> dict[Party, list[Outage]]:
    sorted_out: dict[Party, list[Outage]] = {}
    for outage in outages:
        sorted_out.setdefault(outage.party, []).append(outage)
    return sorted_out


def _with_restarts(findings: list[Finding]) -> list[Outage]:
    """A node without a heartbeat shows its outage only as it restarts."""
    found = outages_of(findings, OUTAGES)
    away = {party: Spans((at.start_s, at.end_s + SETTLING_S) for at in own) for party, own in by_party(found).items()}
    restarts = outages_of(findings, ("reboot", "claimed_again"))
    return found + [each for each in restarts if each.party not in away or not away[each.party].cover(each.start_s)]


def _belongs(outage: Outage, group: list[Outage]) -> bool:
    """It stops with the others, or runs on for a while and then returns or stays away as they do."""
    if outage.start_s - group[-1].start_s <= _TOGETHER_S:
        return True
    if all(each.end_s == math.inf for each in (outage, *group)):
        return len(group) > 2 and outage.start_s - group[0].start_s <= _RUN_ON_S
    return any(each.end_s >= outage.start_s and abs(each.end_s - outage.end_s) <= _PAIR_TOGETHER_S for each in group)


def _groups(outages: list[Outage]) -> list[list[Outage]]:
    groups: list[list[Outage]] = []
    stopped_in: set[tuple[Party, int]] = set()
    for outage in sorted(outages, key=lambda each: each.start_s):
        open_to_it = (at for at in range(len(groups))[-_OPEN_GROUPS:] if (outage.party, at) not in stopped_in)
        number = max((at for at in open_to_it if _belongs(outage, groups[at])), default=len(groups))
        if number == len(groups):
            groups.append([])
        groups[number].append(outage)
        if outage.end_s > outage.start_s:
            stopped_in.add((outage.party, number))
    return groups


def _count_early(group: list[Outage], engine_runs: Spans) -> int:
    """How many failed while the machine worked on, though the next start brings them back with the others."""
    if engine_runs:
        worked_s = max((end_s for _, end_s in engine_runs.within(group[0].start_s, group[-1].start_s)), default=0.0)
        return sum(each.start_s < worked_s - _RUN_DOWN_S for each in group)
    fewer = range(1, (len(group) + 1) // 2)
    return max((at for at in fewer if group[at].start_s - group[at - 1].start_s > _RUN_ON_S), default=0)


def _in_step(outages: list[Outage], engine_runs: Spans) -> Iterator[list[Outage]]:
    for group in _groups(outages):
        early = _count_early(group, engine_runs)
        if len({each.party for each in group[:early]}) > 2:
            yield group[:early]
        rest = group[early:]
        count = len({each.party for each in rest})
        apart_s = min(rest[-1].start_s - rest[0].start_s, abs(rest[-1].end_s - rest[0].end_s))
        if count > 2 or (count == 2 and apart_s <= _PAIR_TOGETHER_S):
            yield rest


def _add_sleepers(blackout: Blackout, meanwhile: Iterable[Outage], present: Mapping[Party, Span]) -> None:
    """While nearly all is off, a node may run on, wake up now and then, and start a little early or late."""
    left_on, sleeps = blackout.left_on(present), []
    for party, own in by_party(meanwhile).items():
        is_away_at_end = own[-1].end_s >= blackout.end_s
        away_s = sum(each.end_s - each.start_s for each in own)
        is_lost = own[-1].end_s == math.inf > blackout.end_s
        if not is_lost and (is_away_at_end or party not in left_on or 2 * away_s > blackout.end_s - blackout.start_s):
            sleeps += own
    if len(left_on.difference(each.party for each in sleeps)) <= max(1, len(present) // 4):
        blackout.outages += sleeps


def _between(found: list[Blackout], first_s: float, now_s: float) -> Spans:
    """When the power was on. A time that is short, also for this machine, is a mere wake-up."""
    starts_s, ends_s = [first_s, *(each.end_s for each in found)], [*(each.start_s for each in found), now_s]
    spans = list(zip(starts_s, ends_s, strict=True))
    shortest_s = min(_SLOWEST_START_S, max(end_s - start_s for start_s, end_s in spans) / 2)
    return Spans((start_s, end_s) for start_s, end_s in spans if end_s - start_s >= shortest_s)


def _find_stragglers(blackout: Blackout, working: Spans) -> None:
    late = {}
    for outage in blackout.outages:
        missed_s = itertools.accumulate(end - start for start, end in working.within(blackout.end_s, outage.end_s))
        if any(each > _SLOWEST_START_S for each in missed_s):
            late[outage] = next(working.within(blackout.end_s, outage.end_s))[0]
    if 2 * len(late) < len(blackout.parties):
        blackout.stragglers = late


def blackouts(
    findings: list[Finding], present: Mapping[Party, Span], engine_runs: Spans, now_s: float
) -> list[Blackout]:
    """Of one channel. Its machine works while its engine runs, or without one from each blackout to the next."""
    outages = _with_restarts(findings)
    found = [Blackout(group, engine_runs) for group in _in_step(outages, engine_runs)]
    found.sort(key=lambda each: each.start_s)
    taken = {outage for each in found for outage in each.outages}
    lone = [each for each in outages if each not in taken and not engine_runs.cover(each.start_s)]
    lone.sort(key=lambda each: each.start_s)
    working = engine_runs or _between(found, min((first_s for first_s, _ in present.values()), default=0.0), now_s)
    for blackout in found:
        first, end = (
            bisect.bisect(lone, at_s, key=lambda each: each.start_s) for at_s in (blackout.start_s, blackout.end_s)
        )
        _add_sleepers(blackout, lone[first:end], present)
        _find_stragglers(blackout, working)
    return found
