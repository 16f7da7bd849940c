"""Findings by cause: what happened together is one finding, and what follows from a finding stands under it.

A cause explains occurrences, not whole findings. An ECU that is silent in a power cycle and again by itself keeps
the second as a finding of its own.
"""

import bisect
import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

from fieldcan.analysis.decoding._events import CANOPEN, J1939
from fieldcan.analysis.decoding._signals import Severity
from fieldcan.analysis.findings._findings import MAX_SUBJECTS, Finding, Occurrence, Party, by_urgency
from fieldcan.j1939._identifier import GLOBAL_ADDRESS

OUTAGES = ("ecu_silent", "heartbeat_lost", "guarding_lost")
_TOGETHER_S = 3.0
_PAIR_TOGETHER_S = 1.1
_RUN_ON_S = 120.0  # some ECUs go on after the ignition is off, to purge the exhaust fluid or cool down
_USUAL_PERIOD_S = 1.1  # an ECU sends something at least each second
_OPEN_GROUPS = 4
_BEFORE_S = 2.0
_AFTER_S = 5.0
_MIN_NODES_OF_A_SCAN = 4
_MIN_SWEEP = 8
_MIN_SINGLE_SWEEP = 4
_SDO_FAILURES = ("sdo_unanswered", "sdo_broken")
_SIGNS_OF_A_START = ("claimed_again", "reboot", "left_operational")
_OF_THE_BUS = ("gap", "error_frames")

Span = tuple[float, float]
Test = Callable[[Occurrence], bool]


def _end_s(occurrence: Occurrence) -> float:
    return occurrence.start_s if occurrence.end_s is None else occurrence.end_s


class _Spans:
    def __init__(self, spans: Iterable[Span]) -> None:
        self._starts_s: list[float] = []
        self._ends_s: list[float] = []
        for start_s, end_s in sorted(each for each in spans if each[0] <= each[1]):  # which NaN is not
            if self._ends_s and start_s <= self._ends_s[-1]:
                self._ends_s[-1] = max(self._ends_s[-1], end_s)
            else:
                self._starts_s.append(start_s)
                self._ends_s.append(end_s)

    def cover(self, start_s: float, end_s: float) -> bool:
        begun = bisect.bisect_right(self._starts_s, start_s)
        return begun > 0 and end_s <= self._ends_s[begun - 1]

    def see_start(self, occurrence: Occurrence) -> bool:
        return self.cover(occurrence.start_s, occurrence.last_s)

    def see_all(self, occurrence: Occurrence) -> bool:
        return self.cover(occurrence.start_s, max(occurrence.last_s, _end_s(occurrence)))


def _is_traffic_fault(finding: Finding) -> bool:
    """What happens to anybody who talks to a node that is away."""
    return finding.code in (*_SDO_FAILURES, "request_unanswered") or finding.code.startswith("transport_")


def _is_sdo_timeout(finding: Finding) -> bool:
    return finding.code == "sdo_abort" and finding.misses_peer


def _involved(finding: Finding) -> set[Party]:
    return {finding.party, finding.party._replace(node=finding.peer)}


def _in_order(*findings: Finding) -> list[Occurrence]:
    return sorted((at for each in findings for at in each.occurrences), key=lambda at: at.start_s)


def _move(finding: Finding, cause: Finding, is_explained: Test) -> None:
    """Put the occurrences that pass under the cause."""
    moved = [each for each in finding.occurrences if is_explained(each)]
    if not moved:
        return
    kept = [each for each in finding.occurrences if not is_explained(each)]
    part = dataclasses.replace(finding, consequences=[] if kept else finding.consequences)
    part.keep(moved)
    finding.keep(kept)
    alike = (
        each for each in cause.consequences if (each.code, each.party, each.text) == (part.code, part.party, part.text)
    )
    if earlier := next(alike, None):
        earlier.occurrences = _in_order(earlier, part)
        earlier.subjects = earlier.subjects | part.subjects
        earlier.consequences += part.consequences
    else:
        cause.consequences.append(part)


class _Outage(NamedTuple):
    start_s: float
    end_s: float
    party: Party


def _outages(findings: Iterable[Finding], codes: Collection[str]) -> list[_Outage]:
    chosen = (finding for finding in findings if finding.code in codes)
    return [_Outage(at.start_s, _end_s(at), each.party) for each in chosen for at in each.occurrences]


def _by_party(outages: list[_Outage]) -> dict[Party, list[_Outage]]:
    by_party: dict[Party, list[_Outage]] = {}
    for outage in outages:
        by_party.setdefault(outage.party, []).append(outage)
    return by_party


def _belongs(outage: _Outage, group: list[_Outage]) -> bool:
    """It stops with the others, or runs on for a while and then returns or stays away as they do."""
    if outage.start_s - group[-1].start_s <= _TOGETHER_S:
        return True
    if all(each.end_s == math.inf for each in (outage, *group)):
        return len(group) > 2 and outage.start_s - group[0].start_s <= _RUN_ON_S
    return any(each.end_s >= outage.start_s and abs(each.end_s - outage.end_s) <= _PAIR_TOGETHER_S for each in group)


def _together(findings: list[Finding]) -> Iterator[list[_Outage]]:
    """Of one channel. A node without a heartbeat shows its outage only as it restarts."""
    found = _outages(findings, OUTAGES)
    away = {
        party: _Spans((each.start_s, each.end_s + _AFTER_S) for each in own) for party, own in _by_party(found).items()
    }
    for start in _outages(findings, ("reboot", "claimed_again")):
        if start.party not in away or not away[start.party].cover(start.start_s, start.start_s):
            found.append(start)
    groups: list[list[_Outage]] = []
    stopped_in: set[tuple[Party, int]] = set()
    for outage in sorted((each for each in found if not math.isnan(each.start_s)), key=lambda each: each.start_s):
        open_to_it = (at for at in range(len(groups))[-_OPEN_GROUPS:] if (outage.party, at) not in stopped_in)
        number = max((at for at in open_to_it if _belongs(outage, groups[at])), default=len(groups))
        if number == len(groups):
            groups.append([])
        groups[number].append(outage)
        if outage.end_s > outage.start_s:
            stopped_in.add((outage.party, number))
    for group in groups:
        count = len({each.party for each in group})
        apart_s = min(group[-1].start_s - group[0].start_s, abs(group[-1].end_s - group[0].end_s))
        if count > 2 or (count == 2 and apart_s <= _PAIR_TOGETHER_S):
            yield group


def _power_cause(group: list[_Outage], present: Collection[Party]) -> tuple[Severity, str, str]:
    count = len({each.party for each in group})
    who = "ECUs" if all(each.party.protocol == J1939 for each in group) else "Nodes"
    check = "If nobody did that, check the supply and the wiring that they share"
    if any(each.end_s < math.inf for each in group):
        return (
            "warning",
            "power_cycle",
            f"{who} stopped and came back together, as when the power is turned off and on. {check}",
        )
    if count > 2 or 2 * count >= len(present):
        return "warning", "power_off", f"{who} stopped together, as when the power is turned off. {check}"
    return (
        "error",
        "power_off",
        f"{who} stopped together while the others went on. Check the supply and the wiring that they share",
    )


def _power_cycles(findings: list[Finding], channel: str | None, present: Collection[Party]) -> list[Finding]:
    causes: dict[str, tuple[Finding, list[_Outage], list[Span]]] = {}
    for group in _together([each for each in findings if each.party.channel == channel]):
        severity, code, text = _power_cause(group, present)
        first = Finding(severity, code, Party(channel), text, replaces=True)
        cause, outages, deserted = causes.setdefault(text, (first, [], []))
        returns_s = sorted(each.end_s for each in group if each.end_s < math.inf)
        cause.occurrences.append(
            Occurrence(group[0].start_s, returns_s[len(returns_s) // 2] if returns_s else math.inf)
        )
        parties = sorted({each.party for each in group}, key=lambda party: party.order)
        cause.subjects |= dict.fromkeys(map(str, parties))
        outages += group
        if len(parties) >= len(present) - 1:
            deserted.append((group[-1].start_s, min(each.end_s for each in group)))
    for cause, outages, deserted in causes.values():
        _take_symptoms(findings, cause, outages, deserted)
    return [cause for cause, _, _ in causes.values()]


def _ordered_silences(findings: list[Finding], order: Finding, now_s: float) -> None:
    """An ECU that is told to stop its broadcasts is at fault only if it stays away when that is over."""
    stops = _Spans((each.start_s - _USUAL_PERIOD_S, _end_s(each)) for each in order.occurrences)
    with_grace = _Spans((each.start_s - _USUAL_PERIOD_S, _end_s(each) + _AFTER_S) for each in order.occurrences)
    obeyed = [
        each
        for each in _outages(findings, ("ecu_silent",))
        if each.party.channel == order.party.channel and order.peer in (each.party.node, GLOBAL_ADDRESS)
        if stops.cover(each.start_s, each.start_s) and with_grace.cover(each.start_s, min(each.end_s, now_s))
    ]
    if obeyed:
        order.replaces = True
        _take_symptoms([each for each in findings if each.code != "error_frames"], order, obeyed)


def _take_symptoms(
    findings: list[Finding], cause: Finding, outages: list[_Outage], deserted: Iterable[Span] = ()
) -> None:
    """While the bus is `deserted`, nobody acknowledges the last sender's frames, which gives error frames."""
    times_s = (at_s for each in outages for at_s in (each.start_s, each.end_s) if at_s < math.inf)
    edges = _Spans([*((at_s - _BEFORE_S, at_s + _AFTER_S) for at_s in times_s), *deserted])
    until_back = _Spans((each.start_s, each.end_s + _AFTER_S) for each in outages if each.end_s < math.inf)
    by_party = _by_party(outages)
    for finding in (each for each in findings if each.party.channel in (cause.party.channel, None)):
        own = [each for party in _involved(finding) for each in by_party.get(party, ())]
        if finding.code in OUTAGES:
            _move(finding, cause, _Spans((each.start_s, each.start_s) for each in own).see_start)
        elif finding.code in _OF_THE_BUS or finding.code == "claimed_again":
            _move(finding, cause, edges.see_start)
        elif own and (finding.code in _SIGNS_OF_A_START or _is_traffic_fault(finding) or _is_sdo_timeout(finding)):
            _move(finding, cause, _Spans((each.start_s - _BEFORE_S, each.end_s + _AFTER_S) for each in own).see_start)
        elif finding.misses_peer and finding.code != "sdo_abort":
            # A complaint about a missing node counts only if it ends when that node is back.
            _move(finding, cause, until_back.see_all)


def _explained_spans(cause: Finding, effect: Finding) -> list[Span]:
    """When a finding about one node explains another about that node."""
    if (cause.code, effect.code) in (("trouble_code", "lamp"), ("emergency", "status")):
        return [(each.start_s - _BEFORE_S, each.last_s + _BEFORE_S) for each in cause.occurrences]
    follows_outage = effect.code in ("claimed_again", "left_operational") or _is_traffic_fault(effect)
    if (cause.code in OUTAGES and follows_outage) or (
        cause.code in (*OUTAGES, *_SDO_FAILURES) and _is_sdo_timeout(effect)
    ):
        return [(each.start_s - _BEFORE_S, max(each.last_s, _end_s(each)) + _AFTER_S) for each in cause.occurrences]
    if cause.code == "reboot" and effect.code in OUTAGES:
        restarts = _Spans((each.start_s - _BEFORE_S, each.last_s + _BEFORE_S) for each in cause.occurrences)
        return [(at.start_s, at.last_s) for at in effect.occurrences if restarts.cover(_end_s(at), _end_s(at))]
    return []


def _link(findings: list[Finding], cause_codes: Collection[str]) -> None:
    by_party: dict[Party, list[Finding]] = {}
    for finding in findings:
        for party in _involved(finding):
            by_party.setdefault(party, []).append(finding)
    for cause in findings:
        for effect in by_party[cause.party] if cause.code in cause_codes else ():
            if effect.code != cause.code and effect.occurrences and (spans := _explained_spans(cause, effect)):
                _move(effect, cause, _Spans(spans).see_start)


def _merged(parts: list[Finding], code: str, party: Party, text: str) -> Finding:
    merged = Finding("info", code, party, text, _in_order(*parts), replaces=True)
    merged.consequences = [dataclasses.replace(part) for part in parts]
    for part in parts:
        part.keep([])
    return merged


def _sdo_scan(findings: list[Finding], channel: str | None, present: Collection[Party]) -> Iterator[Finding]:
    """A master that looks for nodes asks many that are not there."""
    codes = ("sdo_unanswered", "sdo_abort", "sdo_unfinished")
    asked = [each for each in findings if each.code in codes and each.occurrences and each.party not in present]
    if len(nodes := sorted({each.party.node or 0 for each in asked})) >= _MIN_NODES_OF_A_SCAN:
        listed = ", ".join(map(str, nodes[:12])) + ", ..." * (len(nodes) > 12)
        text = f"SDO requests went to {len(nodes)} nodes that never spoke, as in a scan: {listed}"
        yield _merged(asked, "sdo_scan", Party(channel, CANOPEN), text)


def _sweeps(findings: list[Finding], channel: str | None) -> Iterator[Finding]:
    """A tool that tries out what an ECU or a node has is told "no" many times, which is no fault."""
    requests: dict[int | None, list[Finding]] = {}
    reads: dict[Party, list[Finding]] = {}
    for each in filter(lambda each: each.occurrences, findings):
        if each.code in ("request_unanswered", "request_refused"):
            requests.setdefault(each.party.node if each.code == "request_unanswered" else each.peer, []).append(each)
        elif each.code == "sdo_abort" and not each.misses_peer and all(one.startswith("read") for one in each.subjects):
            reads.setdefault(each.party, []).append(each)
    for asker, parts in requests.items():
        is_once = all(part.count <= 2 for part in parts)
        if len(parts) >= (_MIN_SINGLE_SWEEP if is_once else _MIN_SWEEP):
            text = (
                "Asked for many messages that were refused or not answered, as a tester does that tries what is there"
            )
            yield _merged(parts, "request_sweep", Party(channel, J1939, asker), text)
    for party, parts in reads.items():
        if (count := sum(len(part.subjects) for part in parts)) >= _MIN_SWEEP:
            objects = f"{'At least ' * (count >= MAX_SUBJECTS)}{count} objects"
            text = f"{objects} were asked for that it does not give, as when a tool tries what is there"
            yield _merged(parts, "sdo_sweep", party, text)


def by_cause(found: Iterable[Finding], present: Collection[Party], now_s: float) -> list[Finding]:
    """The findings that follow from no other, most urgent first. `present` are the nodes that sent frames."""
    findings = [dataclasses.replace(each, consequences=[]) for each in found]
    _link(findings, ("trouble_code", "emergency"))
    for order in (each for each in findings if each.code == "broadcast_stop"):
        _ordered_silences(findings, order, now_s)
    for channel in {each.party.channel for each in findings} - {None}:
        senders = {party for party in present if party.channel == channel}
        own = [each for each in findings if each.party.channel == channel]
        findings += _sdo_scan(own, channel, senders)
        findings += _power_cycles(findings, channel, senders)
        for codes in (OUTAGES, ("reboot",), _SDO_FAILURES):
            _link(own, codes)
        findings += _sweeps(own, channel)
    return by_urgency(each for each in findings if each.occurrences)
