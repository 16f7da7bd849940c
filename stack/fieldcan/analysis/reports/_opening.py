"""The few sentences that a report opens with: what was recorded, what to do first, and what could not be judged."""

import textwrap
from collections.abc import Iterator

from fieldcan._support.text import counted
from fieldcan.analysis.decoding._events import CANOPEN, J1939, Fields
from fieldcan.analysis.findings._findings import duration_text
from fieldcan.analysis.findings._kinds import OUTAGES
from fieldcan.analysis.findings._kinds import FindingKind as Kind
from fieldcan.analysis.reports._text import causes, who

_SHOWN_FINDINGS = 3
_SHOWN_ROLES = _SHOWN_NAMES = 4
_LONGEST_TEXT = 150
_POWER = {Kind.POWER_CYCLE: "went off and came back together", Kind.POWER_OFF: "went off together"}
UNREAD_WORDS = {
    "no_protocol": "taken for neither CANopen nor J1939, so their senders were not checked",
    "diagnostics": "diagnostic services (ISO-TP), so any trouble codes in them were not checked",
    "no_definition": "without a DBC or PDO mapping, so their content was not checked",
    "unlisted": "beyond the limit of identifiers, so their senders were not checked",
}


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def _recorded(report: Fields) -> str:
    parts = []
    for protocol, noun in ((J1939, "J1939 ECU"), (CANOPEN, "CANopen node")):
        if nodes := [node for node in report["nodes"] if node["protocol"] == protocol]:
            named = list(dict.fromkeys(filter(None, (node["model"] or node["role"] for node in nodes))))
            more = ", ..." * (len(named) > _SHOWN_ROLES or not all(node["model"] or node["role"] for node in nodes))
            parts.append(counted(len(nodes), noun) + f" ({', '.join(named[:_SHOWN_ROLES])}{more})" * bool(named))
    span = f" over {duration_text(report['duration_s'])}" if report["duration_s"] else ""
    vin = next((node["identity"]["vin"] for node in report["nodes"] if "vin" in node["identity"]), None)
    shown = f"The log shows {_listed(parts) or counted(report['frames'], 'frame')}{span}."
    return f"{shown} The VIN is {vin}." if vin else shown


def _advice(report: Fields) -> list[str]:
    findings = [each for each in causes(report) if each["severity"] == "error" or each["code"] not in _POWER]
    for severity, lead in (("error", "to act on"), ("warning", "to look at")):
        if chosen := [each for each in findings if each["severity"] == severity]:
            noun = "further warning" if severity == "warning" and _power(report) else severity
            head = f"{'No errors, but ' * (severity == 'warning')}{counted(len(chosen), noun)} {lead}"
            head += f"; the first {_SHOWN_FINDINGS}:" if len(chosen) > _SHOWN_FINDINGS else ":"
            return [head, *(_item(each, report) for each in chosen[:_SHOWN_FINDINGS])]
    return [f"No {'other ' * bool(_power(report))}fault was found in what could be read."] if report["nodes"] else []


def _item(finding: Fields, report: Fields) -> str:
    last = finding["times"][-1]
    state = "; still so at the end" if last["ongoing"] else "" if last["end"] is None else "; that has passed"
    item = f"- {who(finding, report)}: {textwrap.shorten(finding['text'], _LONGEST_TEXT, placeholder=' ...')}{state}"
    return item if item.endswith((".", "?")) else f"{item}."


def _power(report: Fields) -> list[str]:
    sentences = []
    for each in causes(report):
        if each["code"] in _POWER and each["severity"] != "error":
            when = f"at {each['time']:.1f} s" if each["count"] == 1 else f"{each['count']:,} times"
            devices = f"{len(each['subjects']) if each['count'] == 1 else 'Several'} devices"
            where = f" on channel {each['channel']}" * (len(report["channels"]) > 1)
            what = f"{devices}{where} {_POWER[each['code']]} {when}"
            sentences.append(f"{what}, which is normal if the ignition or the power was switched.")
            nodes = sum(node["channel"] == each["channel"] for node in report["nodes"])
            if len(each["subjects"]) <= min(_SHOWN_NAMES, (nodes - 1) // 2):
                sentences[-1] += f" If not, check the supply of {_listed(each['subjects'])}: most went on."
            if {one["code"] for one in each["consequences"]} - set(OUTAGES) == {Kind.GAP}:
                sentences[-1] += " A gap in the recording, or its clock being set, looks the same."
            if each["code"] == Kind.POWER_CYCLE and (away := _away(each, report)):
                sentences.append(f"Not back by the end of the log: {', '.join(away)}.")
    return sentences


def _away(cycle: Fields, report: Fields) -> list[str]:
    outages = (each for each in cycle["consequences"] if each["code"] in OUTAGES)
    return [who(each, report) for each in outages if each["times"][-1]["ongoing"]]


def unread_sentences(report: Fields) -> list[str]:
    sentences = []
    for each in report["unread"]:
        more = each["kinds"] - _SHOWN_NAMES
        names = ", ".join(each["names"][:_SHOWN_NAMES]) + f" and {more:,} more" * (more > 0)
        share = f"{each['frames']:,} of the frames {'is' if each['frames'] == 1 else 'are'}"
        sentences.append(f"{share} {UNREAD_WORDS[each['reason']]}{names and ': ' + names}.")
    return sentences


def _limits(report: Fields) -> list[str]:
    sentences = unread_sentences(report)
    if report["unreadable_lines"]:
        sentences.append(f"{counted(report['unreadable_lines'], 'line')} of the log could not be read.")
    if report["findings_left_out"]:
        sentences.append(f"{counted(report['findings_left_out'], 'occurrence')} did not fit the list of findings.")
    return sentences + [f"{each['text']}." for each in causes(report) if each["code"] == Kind.TOO_MANY]


def _with_consequences(findings: list[Fields]) -> Iterator[Fields]:
    for finding in findings:
        yield finding
        yield from _with_consequences(finding["consequences"])


def _stop_lamps(report: Fields, advice: list[str]) -> list[str]:
    """It says to stop the machine, so it is never left out, whatever it stands under."""
    lamps = (each for each in _with_consequences(causes(report)) if each["code"] == Kind.LAMP)
    red = sorted((each for each in lamps if each["severity"] == "error"), key=lambda each: each["times"][-1]["ongoing"])
    items = {who(each, report): _item(each, report) for each in red}.values()
    return [item.removeprefix("- ") for item in items if item not in advice]


def opening(report: Fields) -> list[str]:
    if not report["frames"]:
        return ["The log has no CAN frames, so nothing was checked. Check the logger's wiring and bit rate."]
    advice = _advice(report)
    return [_recorded(report), *_power(report), *advice, *_stop_lamps(report, advice), *_limits(report)]
