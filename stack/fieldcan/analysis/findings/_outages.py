"""Which nodes went away together, as when the power is turned off, and which of them did not keep in step."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from fieldcan.analysis.findings._findings import Finding, Party
from fieldcan.analysis.findings._spans import Spans

OUTAGES = ("ecu_silent", "heartbeat_lost", "guarding_lost")
SETTLING_S = 5.0
_TOGETHER_S = 3.0
_PAIR_TOGETHER_S = 1.1
_RUN_ON_S = 120.0  # some ECUs go on after the ignition is off, to purge the exhaust fluid or cool down
_SLOWEST_START_S = 120.0
_MAX_STRAGGLERS = 2  # more of them rather have a switch of their own
_OPEN_GROUPS = 4


class Outage(NamedTuple):
    start_s: float
    end_s: float
    party: Party


@dataclass
class Blackout:
    outages: list[Outage]
    """In the order of their starts."""
    stragglers: list[Outage] = field(default_factory=list)
    """Those of them that went on long after the others were back."""

    @property
    def parties(self) -> list[Party]:
        return sorted({each.party for each in self.outages}, key=lambda party: party.order)

    @property
    def start_s(self) -> float:
        return self.outages[0].start_s

    @property
    def end_s(self) -> float:
        returns_s = sorted(each.end_s for each in self.outages if each.end_s < math.inf)
        return returns_s[len(returns_s) // 2] if returns_s else math.inf


def outages_of(findings: Iterable[Finding], codes: Collection[str]) -> list[Outage]:
    """Several that were kept as one for lack of room are left out, since their ends are unknown."""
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


def _groups(outages: list[Outage]) -> Iterator[list[Outage]]:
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
    for group in groups:
        # A few that stopped long before the others have failed, though the next start brings them back too.
        fewer = range(1, (len(group) + 1) // 2)
        yield group[max((at for at in fewer if group[at].start_s - group[at - 1].start_s > _RUN_ON_S), default=0) :]


def _is_blackout(group: list[Outage]) -> bool:
    count = len({each.party for each in group})
    apart_s = min(group[-1].start_s - group[0].start_s, abs(group[-1].end_s - group[0].end_s))
    return count > 2 or (count == 2 and apart_s <= _PAIR_TOGETHER_S)


def blackouts(findings: list[Finding], now_s: float) -> list[Blackout]:
    """Of one channel."""
    found = [Blackout(group) for group in _groups(_with_restarts(findings)) if _is_blackout(group)]
    found.sort(key=lambda each: each.start_s)
    ends_s = [each.end_s for each in found]
    next_starts_s = [*(each.start_s for each in found[1:]), now_s]

    def is_missed(outage: Outage, number: int) -> bool:
        """Only the time counts in which the others were on."""
        missed_s = 0.0
        while number < len(found) and ends_s[number] < outage.end_s and missed_s <= _SLOWEST_START_S:
            missed_s += max(0.0, min(next_starts_s[number], outage.end_s) - ends_s[number])
            number += 1
        return missed_s > _SLOWEST_START_S

    for number, blackout in enumerate(found):
        late = [each for each in blackout.outages if is_missed(each, number)]
        if len(late) <= _MAX_STRAGGLERS and 2 * len(late) < len(blackout.outages):
            blackout.stragglers = late
    return found
