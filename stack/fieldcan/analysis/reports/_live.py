"""The analysis of a live bus, and its picture for a terminal."""

import dataclasses
import heapq
import itertools
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fieldcan._frame import Frame
from fieldcan._support.text import counted
from fieldcan.analysis.decoding._decoder import Definitions
from fieldcan.analysis.decoding._events import Batch, DecodedBlock, Fields, identifier_text, readings_of
from fieldcan.analysis.decoding._signals import NOT_AVAILABLE, Severity
from fieldcan.analysis.findings._analysis import Analysis
from fieldcan.analysis.findings._findings import Finding, Party, duration_text, with_consequences
from fieldcan.analysis.findings._kinds import OUTAGES
from fieldcan.analysis.findings._kinds import FindingKind as Kind
from fieldcan.analysis.findings._thresholds import SETTLING_S
from fieldcan.analysis.reports import _text as words
from fieldcan.analysis.reports._lines import title_of
from fieldcan.analysis.reports._opening import unread_sentences
from fieldcan.analysis.reports._report import summary_of
from fieldcan.logs._block import FrameBlock, row_of

_RATE_WINDOW_S = 3.0
_DELIVERY_DELAY_S = 0.25
_OVERDUE_PERIODS = 3
_MAX_REMEMBERED_TEXTS = 20_000
# Looking for causes among all the times of a long watch takes a second, so what runs often looks at the latest.
_PICTURED_TIMES = 2000
_RECENT_S, _RECENT_TIMES = 600.0, 50
_NEW_FOR_S = 300.0  # a symptom may outlast its cause in that window, and is no news then

Line = tuple[str, str]
"""A style (a severity, `title`, `stale` or none) and a text."""


class Alarm(NamedTuple):
    """An error or a trouble code. `time_s` is when it began, on the frames' clock; `code` is a `FindingKind`'s."""

    time_s: float
    code: str
    text: str


def _since(findings: list[Finding], since_s: float, most: int) -> Iterator[Finding]:
    """Each with its last times that reach into the window."""
    for finding in findings:
        times = itertools.takewhile(lambda at: not at.until_s < since_s, reversed(finding.occurrences))
        if kept := list(itertools.islice(times, most)):
            yield dataclasses.replace(finding, occurrences=kept[::-1])


class LiveAnalysis:
    """The analysis of frames as they come. Call `add` and `advance` a few times a second, from one thread.

    Frames carry the adapter's clock. Between frames it is carried on with this computer's monotonic one. `channel`
    names the bus, and the load needs its `bitrate` in bit/s.
    """

    def __init__(self, definitions: Definitions, channel: str, bitrate: int | None = None) -> None:
        self._analysis = Analysis(definitions, [channel])
        self._channel = channel
        self._bitrate = bitrate
        self._last_frame_s = self._last_arrival_s = math.nan
        self._totals: deque[tuple[float, int, int]] = deque([(time.monotonic(), 0, 0)])
        self._told: set[tuple[str, Party, str]] = set()
        self._alarmed: set[tuple[str, Party, float]] = set()
        self._noticed_s: dict[tuple[str, Party, float], float] = {}
        self._texts: dict[tuple[int, int], str] = {}

    def add(self, frames: Sequence[Frame], arrival_s: float) -> None:
        """`arrival_s` is `time.monotonic` at the last of the frames."""
        if not frames:
            return
        for block in self._analysis.decoder.decode(FrameBlock.of([row_of(frame, 0) for frame in frames])):
            self._analysis.add(block)
            self._remember_texts(block)
        self._last_frame_s, self._last_arrival_s = frames[-1].timestamp_s, arrival_s

    def _remember_texts(self, block: DecodedBlock) -> None:
        """What a service's frame came to is shown in the line of that frame."""
        by_row = {row: note.text for row, _, note in block.notes if note.kind != "device"}
        for batch in block.batches:
            if batch.key is None:
                last = batch.part(slice(-1, None))
                by_row[int(last.rows[0])] = f"{title_of(last)}: {_content(last)}"
        for batch in block.batches if by_row and len(self._texts) < _MAX_REMEMBERED_TEXTS else ():
            if batch.key and batch.stream.hidden and (rows := [row for row in batch.rows.tolist() if row in by_row]):
                self._texts[batch.key] = by_row[rows[-1]]

    def advance(self, now_s: float) -> None:
        """Find what is overdue at this `time.monotonic`."""
        if self._analysis.frames:
            self._analysis.advance(self._last_frame_s + max(0.0, now_s - self._last_arrival_s - _DELIVERY_DELAY_S))
        channel = self._analysis.traffic.channels.get(self._channel)
        self._totals.append((now_s, self._analysis.frames, channel.bits if channel else 0))
        while now_s - self._totals[1][0] > _RATE_WINDOW_S:
            self._totals.popleft()

    def set_link_up(self, up: bool) -> None:
        """While the link is down, a finding says that frames are missing."""
        elapsed_s = self._analysis.now_s + time.monotonic() - self._last_arrival_s if self._analysis.frames else 0.0
        states: dict[str, Severity] = {} if up else {"The adapter is down or bus-off, so frames are missing": "error"}
        self._analysis.findings.set_states(Kind.LINK_DOWN, Party(self._channel), None, states, elapsed_s)

    def _recent_causes(self) -> list[Finding]:
        """With the times alone that were first noticed lately."""
        analysis, now_s = self._analysis, self._analysis.judged_s
        causes = analysis.causes(_since(analysis.found(), now_s - _RECENT_S, _RECENT_TIMES))
        findings = list(with_consequences(causes))
        keys = ((each.code, each.party, at.start_s) for each in findings for at in each.occurrences)
        self._noticed_s = {key: self._noticed_s.get(key, now_s) for key in keys}
        for each in findings:
            noticed_s = (self._noticed_s[each.code, each.party, at.start_s] for at in each.occurrences)
            each.keep([at for at, at_s in zip(each.occurrences, noticed_s, strict=True) if now_s - at_s <= _NEW_FOR_S])
        return causes

    def new_alarms(self) -> list[Alarm]:
        """The errors and trouble codes that began anew since the last call: one of each finding, the earliest first.

        A node's outage waits 5 s, to see whether others follow as at a turn of the key.
        """
        causes, analysis, alarms = self._recent_causes(), self._analysis, []
        errors = [each for each in causes if each.severity == "error" and each.code != Kind.TROUBLE_CODE]
        alarmed = set()
        for each in errors + [each for each in with_consequences(causes) if each.code == Kind.TROUBLE_CODE]:
            wait_s = SETTLING_S if each.code in (*OUTAGES, Kind.REBOOT, Kind.POWER_OFF) else -math.inf
            due = {
                (each.text, each.party, at.last_s)
                for at in each.occurrences
                if analysis.judged_s - at.start_s >= wait_s
            }
            if new := due - self._alarmed:
                time_s = analysis.decoder.clock.origin_s + min(start_s for _, _, start_s in new)
                alarms.append(Alarm(time_s, str(each.code), f"{each.party}: {each.sentence}"))
            alarmed |= due
        self._alarmed = alarmed
        return sorted(alarms)

    def new_findings(self) -> list[str]:
        """Those that no earlier call gave, each as a line."""
        causes = {(each.code, each.party, each.text): each for each in self._recent_causes() if each.occurrences}
        findings = sorted(
            (each for key, each in causes.items() if key not in self._told),
            key=lambda each: each.occurrences[0].start_s,
        )
        self._told |= causes.keys()
        return [
            f"{each.occurrences[0].start_s:.3f} s  {each.severity}  {each.party}: {each.sentence}" for each in findings
        ]

    def lines(self, now_s: float, height: int | None) -> list[Line]:
        """The picture of `oilgate monitor` at this `time.monotonic`, as pairs of a style and a text.

        The styles are `title`, `error`, `warning`, `info`, `stale` and the empty one. With a `height`, there are at
        most so many lines, and the findings are those of the last 2,000 times that something happened.
        """
        found, title = self._analysis.found(), "Findings"
        if height is not None and sum(len(each.occurrences) for each in found) > _PICTURED_TIMES:
            times_s = heapq.merge(*((at.last_s for at in reversed(each.occurrences)) for each in found), reverse=True)
            since_s = next(itertools.islice(times_s, _PICTURED_TIMES, None))
            found, title = list(_since(found, since_s, _PICTURED_TIMES)), f"Findings since {since_s:.0f} s"
        report = summary_of(self._analysis, self._bitrate, found)
        if not report["channels"]:
            return [("", "No frames yet. If the bus is not idle, check the bit rate and the wiring.")]
        elapsed_s = self._analysis.now_s + now_s - self._last_arrival_s
        sections = [self._findings(report, title), self._nodes(report, elapsed_s), self._messages(report, elapsed_s)]
        lines: list[Line] = [("title", self._headline(report, elapsed_s))]
        for position, section in enumerate(sections):
            room = len(section)
            if height is not None:
                left = height - len(lines) - 1
                wanted_below = sum(len(each) + 1 for each in sections[position + 1 :])
                room = max(left - wanted_below, min(left, height // 4), 2)
            if len(section) > room:
                section = [*section[: room - 1], ("stale", f"... and {len(section) - room + 1} more")]
            lines += [("", ""), *section] if section else []
        return lines[:height]

    def _headline(self, report: Fields, elapsed_s: float) -> str:
        (start_s, *before), (end_s, *after) = self._totals[0], self._totals[-1]
        frames_per_s, bits_per_s = ((b - a) / max(end_s - start_s, 1e-3) for a, b in zip(before, after, strict=True))
        channel = report["channels"][0]
        load = f"load {100 * bits_per_s / channel['bitrate']:.1f} % of {words.bitrate_text(channel)}"
        frames = counted(self._analysis.frames, "frame")
        return f"{frames} in {duration_text(elapsed_s)}, now {frames_per_s:.0f}/s, {load}"

    @staticmethod
    def _findings(report: Fields, title: str) -> list[Line]:
        def urgency(finding: Fields) -> tuple[bool, bool, float]:
            return not finding["times"][-1]["ongoing"], finding["severity"] == "info", -finding["last_time"]

        lines = [("title", f"{title}: {words.verdict(report)}")]
        for each in sorted(words.causes(report), key=urgency):
            when = "now, since" if each["times"][-1]["ongoing"] else "at"
            count = f" ({each['count']:,} times)" if each["count"] > 1 else ""
            text = f"{when} {each['last_time']:.1f} s  {words.who(each, report)}: {each['text']}{count}"
            lines.append((each["severity"], text))
            lamps = (one for one in each["consequences"] if (one["code"], one["severity"]) == (Kind.LAMP, "error"))
            lines[1:1] = [
                ("error", f"{words.who(one, report)}: {one['text']}") for one in lamps if one["times"][-1]["ongoing"]
            ]
        return lines + [("stale", sentence) for sentence in unread_sentences(report)]

    @staticmethod
    def _nodes(report: Fields, elapsed_s: float) -> list[Line]:
        rows = [
            [
                *(words.who(each, report), each["state"] or "", f"{each['frames']:,}"),
                *(f"{elapsed_s - each['last_time']:.1f}", words.identity_text(each)),
            ]
            for each in report["nodes"]
        ]
        styles = ["error" if each["state"] in ("heartbeat lost", "silent") else "" for each in report["nodes"]]
        return _styled(words.Table(("Who", "State", "Frames>", "Age s>", "Identity"), rows), styles)

    def _messages(self, report: Fields, elapsed_s: float) -> list[Line]:
        rows, styles = [], []
        pairs = zip(report["messages"], sorted(self._analysis.traffic.messages.items()), strict=True)
        for each, (key, traffic) in sorted(pairs, key=lambda pair: words.message_order(pair[0])):
            age_s = elapsed_s - each["last_time"]
            overdue = each["period_ms"] and age_s > _OVERDUE_PERIODS * each["period_ms"] / 1000 + 2 * _DELIVERY_DELAY_S
            content = self._texts.get(key[1:]) or _content(traffic.latest)
            rows.append(
                [
                    *(identifier_text(each["id"], each["extended"]), words.message_name(each)[:32]),
                    *("" if each["node"] is None else str(words.party_of(each)), f"{each['frames']:,}"),
                    *(
                        words.figure(each["period_ms"], ".0f"),
                        f"{age_s:.1f}",
                        "overdue, was " * bool(overdue) + content,
                    ),
                ]
            )
            styles.append("stale" if overdue else "")
        return _styled(words.Table(("ID", "Message", "Who", "Frames>", "Period ms>", "Age s>", "Last"), rows), styles)


def _styled(table: words.Table, styles: list[str]) -> list[Line]:
    return list(zip(["title", *styles], words.table_lines(table), strict=True)) if table.rows else []


def _content(batch: Batch) -> str:
    """Of a batch of one message."""
    data = batch.payloads()[0]
    details = batch.stream.details(data)[0] if batch.stream.details else ""
    readings = [each for each in next(readings_of(batch)) if each.text != NOT_AVAILABLE]
    return details or ", ".join(map(str, readings)) or data[:64].hex(" ").upper()
