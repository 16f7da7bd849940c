"""Findings by cause: what happened together is one finding, and what follows from a finding stands under it.

A cause explains occurrences, not whole findings. An ECU that is silent in a power cycle and again by itself keeps
the second as a finding of its own.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from fieldcan.analysis.decoding._events import CANOPEN, J1939
from fieldcan.analysis.decoding._signals import Severity
from fieldcan.analysis.findings._engine import Engine, EngineTimes
from fieldcan.analysis.findings._findings import MAX_SUBJECTS, Finding, Occurrence, Party, by_urgency
from fieldcan.analysis.findings._outages import (
    OUTAGES,
    SETTLING_S,
    Blackout,
    Outage,
    blackouts,
    by_party,
    outages_of,
    parties_of,
)
from fieldcan.analysis.findings._spans import Span, Spans
from fieldcan.j1939._identifier import GLOBAL_ADDRESS

_USUAL_PERIOD_S = 1.1  # an ECU sends something at least each second
_BEFORE_S = 2.0
_MIN_NODES_OF_A_SCAN = 4
_MIN_SWEEP = 8
_MIN_SINGLE_SWEEP = 4
_SDO_FAILURES = ("sdo_unanswered", "sdo_broken")
_SIGNS_OF_A_START = ("claimed_again", "reboot", "left_operational")
_OF_THE_BUS = ("gap", "error_frames")

Test = Callable[[Occurrence], bool]


def _is_traffic_fault(finding: Finding) -> bool:
    """What happens to anybody who talks to a node that is away."""
    return finding.code in (*_SDO_FAILURES, "request_unanswered") or finding.code.startswith("transport_")


def _is_sdo_timeout(finding: Finding) -> bool:
    return finding.code == "sdo_abort" and finding.reports_absence


def _involved(finding: Finding) -> set[Party]:
    return {finding.party, finding.party._replace(node=finding.peer)}


def _in_order(*findings: Finding) -> list[Occurrence]:
    return sorted((at for each in findings for at in each.occurrences), key=lambda at: at.start_s)


def _move(finding: Finding, cause: Finding, is_explained: Test) -> None:
    """Put the occurrences that pass under the cause."""
    moved = [each for each in finding.occurrences if is_explained(each)]
    if not moved:
        return
    cause.is_crowded |= finding.is_crowded
    kept = [each for each in finding.occurrences if not is_explained(each)]
    part = dataclasses.replace(finding, consequences=[] if kept else finding.consequences)
    part.keep(moved)
    finding.keep(kept)
    if kept:
        for effect in finding.consequences:
            _move(effect, part, Spans(_explained_spans(part, effect)).cover_starts)
        finding.consequences = [each for each in finding.consequences if each.occurrences]
    alike = (
        each for each in cause.consequences if (each.code, each.party, each.text) == (part.code, part.party, part.text)
    )
    if earlier := next(alike, None):
        earlier.occurrences = _in_order(earlier, part)
        earlier.subjects = earlier.subjects | part.subjects
        earlier.consequences += part.consequences
    else:
        cause.consequences.append(part)


def _power_cause(blackout: Blackout) -> tuple[Severity, str, str]:
    count = len(parties := blackout.parties)
    who = "ECUs" if all(each.protocol == J1939 for each in parties) else "Nodes"
    check = "If nobody did that, check the supply and the wiring that they share"
    if blackout.end_s == math.inf and count <= 2 and blackout.is_of_a_few:
        text = f"{who} stopped together while the others went on. Check the supply and the wiring that they share"
        return "error", "power_off", text
    if blackout.is_at_work:
        text = f"{who} stopped together while the machine went on. Unless switched off, check their supply and wiring"
        return "warning", "stopped_together", text
    if blackout.end_s == math.inf:
        return "warning", "power_off", f"{who} stopped together, as when the power is turned off. {check}"
    text = f"{who} stopped and came back together, as when the power is turned off and on. {check}"
    return "warning", "power_cycle", text


def _power_cycles(
    findings: list[Finding], channel: str | None, found: list[Blackout], present: Mapping[Party, Span]
) -> Iterator[Finding]:
    alike: dict[tuple[Severity, str, str], list[Blackout]] = {}
    for blackout in found:
        alike.setdefault(_power_cause(blackout), []).append(blackout)
    for (severity, code, text), group in alike.items():
        times = [Occurrence(each.start_s, each.end_s) for each in group]
        subjects = dict.fromkeys(str(party) for each in group for party in each.parties)
        cause = Finding(severity, code, Party(channel), text, times, subjects, replaces=True)
        # Nobody acknowledges the frames of the last sender, which gives error frames.
        deserted = [(each.start_s, each.end_s) for each in group if len(each.left_on(present)) <= 1]
        stragglers = {outage for each in group for outage in each.stragglers}
        _take_symptoms(findings, cause, [outage for each in group for outage in each.outages], stragglers, deserted)
        yield cause


def _stayed_away(channel: str | None, found: list[Blackout]) -> Iterator[Finding]:
    missed: dict[tuple[Party, ...], list[Occurrence]] = {}
    for blackout in found:
        if late := blackout.stragglers:
            parties = tuple(parties_of(late))
            missed.setdefault(parties, []).append(Occurrence(min(late.values()), max(each.end_s for each in late)))
    text = "Did not come back when the machine was on again. If nothing was taken off, check supply and wiring"
    for parties, times in missed.items():
        party, subjects = (parties[0], ()) if len(parties) == 1 else (Party(channel), parties)
        yield Finding("warning", "stayed_away", party, text, times, dict.fromkeys(map(str, subjects)))


def _ordered_silences(findings: list[Finding], order: Finding, now_s: float) -> None:
    """An ECU that is told to stop its broadcasts is at fault only if it stays away when that is over."""
    stops = Spans((each.start_s - _USUAL_PERIOD_S, each.until_s) for each in order.occurrences)
    with_grace = Spans((each.start_s - _USUAL_PERIOD_S, each.until_s + SETTLING_S) for each in order.occurrences)
    obeyed = [
        each
        for each in outages_of(findings, ("ecu_silent",))
        if each.party.channel == order.party.channel and order.peer in (each.party.node, GLOBAL_ADDRESS)
        if stops.cover(each.start_s) and with_grace.cover(each.start_s, min(each.end_s, now_s))
    ]
    if obeyed:
        order.replaces = True
        _take_symptoms([each for each in findings if each.code != "error_frames"], order, obeyed)


def _throughout(outages: Iterable[Outage]) -> Spans:
    return Spans((each.start_s - _BEFORE_S, each.end_s + SETTLING_S) for each in outages)


def _take_symptoms(
    findings: list[Finding],
    cause: Finding,
    outages: list[Outage],
    stragglers: Collection[Outage] = (),
    deserted: Iterable[Span] = (),
) -> None:
    times_s = (at_s for each in outages for at_s in (each.start_s, each.end_s) if at_s < math.inf)
    around = [(at_s - _BEFORE_S, at_s + SETTLING_S) for at_s in times_s]
    edges, unsettled = Spans(around), Spans([*around, *deserted])
    is_for_good = cause.code == "power_off"
    in_step = (each for each in outages if (is_for_good or each.end_s < math.inf) and each not in stragglers)
    until_back = _throughout(in_step)
    of_party = by_party(outages)

    def comes_and_goes_with_it(complaint: Occurrence) -> bool:
        return until_back.cover_whole(complaint) and (edges.cover(complaint.start_s) or edges.cover(complaint.until_s))

    for finding in (each for each in findings if each.party.channel in (cause.party.channel, None)):
        own = [each for party in _involved(finding) for each in of_party.get(party, ())]
        if finding.code in OUTAGES:
            _move(finding, cause, Spans((each.start_s, each.start_s) for each in own).cover_starts)
        elif finding.code in _OF_THE_BUS or finding.code == "claimed_again":
            _move(finding, cause, unsettled.cover_starts)
        elif own and (finding.code in _SIGNS_OF_A_START or _is_traffic_fault(finding) or _is_sdo_timeout(finding)):
            _move(finding, cause, _throughout(own).cover_starts)
        elif finding.reports_absence and finding.code != "sdo_abort":
            _move(finding, cause, comes_and_goes_with_it)


def _explained_spans(cause: Finding, effect: Finding) -> list[Span]:
    """When a finding about one node explains another about that node."""
    if (cause.code, effect.code) in (("trouble_code", "lamp"), ("emergency", "status")):
        return [(each.start_s - _BEFORE_S, each.last_s + _BEFORE_S) for each in cause.occurrences]
    follows_outage = effect.code in ("claimed_again", "left_operational") or _is_traffic_fault(effect)
    if (cause.code in OUTAGES and follows_outage) or (
        cause.code in (*OUTAGES, *_SDO_FAILURES) and _is_sdo_timeout(effect)
    ):
        return [(each.start_s - _BEFORE_S, each.until_s + SETTLING_S) for each in cause.occurrences]
    if cause.code == "reboot" and effect.code in OUTAGES:
        restarts = Spans((each.start_s - _BEFORE_S, each.last_s + _BEFORE_S) for each in cause.occurrences)
        return [(at.start_s, at.last_s) for at in effect.occurrences if restarts.cover(at.until_s)]
    return []


def _link(findings: list[Finding], cause_codes: Collection[str]) -> None:
    of_party: dict[Party, list[Finding]] = {}
    for finding in findings:
        for party in _involved(finding):
            of_party.setdefault(party, []).append(finding)
    for cause in findings:
        for effect in of_party[cause.party] if cause.code in cause_codes else ():
            if effect.code != cause.code and effect.occurrences and (spans := _explained_spans(cause, effect)):
                _move(effect, cause, Spans(spans).cover_starts)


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
        elif (
            each.code == "sdo_abort"
            and not each.reports_absence
            and all(one.startswith("read") for one in each.subjects)
        ):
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


def by_cause(
    found: Iterable[Finding],
    present: Mapping[Party, Span],
    engines: Mapping[Party, Engine],
    now_s: float,
) -> list[Finding]:
    """The findings that follow from no other, most urgent first. `present` has each node's first and last frame."""
    findings = [dataclasses.replace(each, consequences=[]) for each in found]
    _link(findings, ("trouble_code", "emergency"))
    for order in (each for each in findings if each.code == "broadcast_stop"):
        _ordered_silences(findings, order, now_s)
    for channel in {each.party.channel for each in findings} - {None}:
        senders = {party: span for party, span in present.items() if party.channel == channel}
        own = [each for each in findings if each.party.channel == channel]
        findings += _sdo_scan(own, channel, senders)
        nearest = [engine for party, engine in engines.items() if party.channel == channel] or engines.values()
        together = blackouts(own, senders, EngineTimes(nearest), now_s)
        findings += [*_power_cycles(findings, channel, together, senders), *_stayed_away(channel, together)]
        for codes in (OUTAGES, ("reboot",), _SDO_FAILURES):
            _link(own, codes)
        findings += _sweeps(own, channel)
    if any(each.is_crowded and (each.replaces or each.code == "ecu_silent") for each in findings):
        text = "Too much happened to keep it all apart, so a count may be low and a finding a mere symptom"
        findings.append(Finding("info", "too_many", Party(), f"{text}: analyse the log in parts", [Occurrence(now_s)]))
    return by_urgency(each for each in findings if each.occurrences)
