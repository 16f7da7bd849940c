"""A report's data in words and tables, for the terminal and the HTML page alike."""

import datetime
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from fieldcan._support.text import counted
from fieldcan.analysis.decoding._events import Fields, identifier_text
from fieldcan.analysis.decoding.j1939._catalogue import maker_and_function
from fieldcan.analysis.findings._findings import SEVERITIES, Party, duration_text
from fieldcan.j1939._identifier import GLOBAL_ADDRESS

_FIRST_UNIX_TIME_S = 1e8
_LAST_UNIX_TIME_S = 2e11
_SHOWN_TIMES = 4
_SHOWN_CONSEQUENCES = 6
_SHOWN_PARTIES = 12
_SEVERITY_NOUNS = {"error": "error", "warning": "warning", "info": "note"}
_IDENTITY_WORDS: dict[str, str] = {
    "device_name": "{}",
    "vendor_id": "vendor 0x{:X}",
    "product_code": "product 0x{:X}",
    "revision": "revision 0x{:X}",
    "serial_number": "serial {}",
    "hardware_version": "hardware {}",
    "software_version": "software {}",
    "device_type": "device type 0x{:08X}",
}


class Table(NamedTuple):
    """A title that ends in > heads a column of numbers."""

    titles: Sequence[str]
    rows: list[list[str]]


def party_of(item: Fields) -> Party:
    return Party(item["channel"], item["protocol"], item["node"])


def who(item: Fields, report: Fields) -> str:
    party = party_of(item)
    nodes = [item] if "role" in item else (node for node in report["nodes"] if party_of(node) == party)
    role = next((node["role"] for node in nodes), None) if "signal" not in item else None
    name = f"{party} ({role})" if role else str(party)
    if party.channel is None or len(report["channels"]) == 1:
        return name
    return f"{name} {party.channel}" if party.node is None else f"{name} on {party.channel}"


def causes(report: Fields) -> list[Fields]:
    """The findings that follow from no other."""
    return [finding for finding in report["findings"] if finding["follows"] is None]


def consequence_texts(finding: Fields, report: Fields) -> list[str]:
    """What several nodes have in common is said once."""
    alike: dict[str, list[Fields]] = {}
    for each in finding["consequences"]:
        alike.setdefault(each["text"], []).append(each)
    texts = []
    for text, group in alike.items():
        if len(group) > 1:
            parties = ", ".join(str(party_of(each)) for each in group[:_SHOWN_PARTIES])
            texts.append(
                f"{parties}{f' and {len(group) - _SHOWN_PARTIES} more' * (len(group) > _SHOWN_PARTIES)}: {text}"
            )
        else:
            times = times_text(group[0], 1)
            texts.append(f"{who(group[0], report)}: {text}{times and f' ({times})'}")
        texts += [text for each in group for text in consequence_texts(each, report)]
    more = len(texts) - _SHOWN_CONSEQUENCES
    return [*texts[:_SHOWN_CONSEQUENCES], f"and {more:,} more"] if more > 1 else texts


def likely_texts(finding: Fields) -> list[str]:
    return [f"likely: {finding['likely_causes']}"] if finding["likely_causes"] and finding["severity"] != "info" else []


def figure(value: float | str | None, style: str = ".6g") -> str:
    return "" if value is None else value if isinstance(value, str) else format(value, style)


def start_text(report: Fields) -> str:
    """Empty unless the log's times are dates."""
    if not _FIRST_UNIX_TIME_S < (report["start_time"] or 0) < _LAST_UNIX_TIME_S:
        return ""
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=report["start_time"])
    zone = "on the logger's clock" if report["format"] in ("PCAN TRC", "Vector BLF") else "UTC"
    return f"{moment:%Y-%m-%d %H:%M:%S} {zone}"


def verdict(report: Fields) -> str:
    counts = Counter(finding["severity"] for finding in causes(report))
    parts = [counted(counts[severity], _SEVERITY_NOUNS[severity]) for severity in SEVERITIES if counts[severity]]
    return ", ".join(parts) or "nothing to report"


def severity_word(finding: Fields) -> str:
    return _SEVERITY_NOUNS[finding["severity"]]


def times_text(finding: Fields, shown: int = _SHOWN_TIMES, until: str = "to the end") -> str:
    def one(time: Fields) -> str:
        if time["ongoing"]:
            return f"from {time['start']:.3f} s {until}"
        lasting = "" if time["end"] is None else f" for {duration_text(max(0, time['end'] - time['start']))}"
        return f"at {time['start']:.3f} s{lasting}"

    count = f"{finding['count']:,} times" if finding["count"] > 1 else ""
    if finding["time"] is None:
        return count
    times = finding["times"]
    texts = [one(each) for each in times[:shown]]
    if finding["count"] > len(texts):
        if "repeats" in times[-1]:
            texts += ["...", f"last at {finding['last_time']:.3f} s"]
        else:
            texts = [*texts[: len(times) - 1], "...", f"last {one(times[-1])}"]
    return f"{count and count + ': '}{', '.join(texts)}"


def identity_text(node: Fields) -> str:
    identity = node["identity"]
    parts = [node["model"], *(words.format(identity[key]) for key, words in _IDENTITY_WORDS.items() if key in identity)]
    parts.append(" ".join(filter(None, identity.get("component", {}).values())))
    if claim := identity.get("claim"):
        parts.append(f"NAME {claim['name']} ({maker_and_function(claim)})")
    if "vin" in identity:
        parts.append(f"VIN {identity['vin']}")
    parts += [" ".join(filter(None, identity.get(key, ())))[:80] for key in ("ecu_identification", "product")]
    if software := " ".join(filter(None, identity.get("software", ()))):
        parts.append(f"software {software[:80]}{'...' * (len(software) > 80)}")
    return ", ".join(filter(None, parts))


def bitrate_text(channel: Fields) -> str:
    return f"{channel['bitrate'] / 1000:g} kbit/s{' (assumed)' * channel['bitrate_assumed']}"


def channel_table(report: Fields) -> Table:
    titles = ("Channel", "Frames>", "Frames/s>", "Error frames>", "Load %>", "Peak %>", "Bit rate")
    rows = [
        [
            *(each["channel"], f"{each['frames']:,}", figure(each["frames_per_s"], ".1f"), f"{each['error_frames']:,}"),
            *(figure(each["load_percent"], ".1f"), figure(each["peak_load_percent"], ".1f")),
            "" if each["load_percent"] is None else bitrate_text(each),
        ]
        for each in report["channels"]
    ]
    return Table(titles, rows)


def node_table(report: Fields) -> Table:
    titles = ("Who", "Protocol", "Frames>", "Frames/s>", "First s>", "Last s>", "Last state", "Identity")
    rows = [
        [
            *(who(each, report), "J1939" if each["protocol"] == "j1939" else "CANopen", f"{each['frames']:,}"),
            *(figure(each["frames_per_s"], ".1f"), figure(each["first_time"], ".3f"), figure(each["last_time"], ".3f")),
            *(each["state"] or "", identity_text(each)),
        ]
        for each in report["nodes"]
    ]
    return Table(titles, rows)


def message_name(message: Fields) -> str:
    if message["pgn"] is None:
        return f"{message['name'] or ''}{' FD' * message['fd']}".strip()
    receiver = "" if message["destination"] == GLOBAL_ADDRESS else f" to SA {message['destination']}"
    return f"PGN {message['pgn']} {message['name'] or ''}".rstrip() + receiver


def message_table(report: Fields) -> Table:
    titles = ("Channel", "ID", "Who", "Message", "Frames>", "Frames/s>", "Period ms>", "Jitter ms>", "Longest gap ms>")
    rows = [
        [
            *(each["channel"], identifier_text(each["id"], each["extended"])),
            *("" if each["node"] is None else str(party_of(each)), message_name(each), f"{each['frames']:,}"),
            *(figure(each["frames_per_s"], ".2f"), figure(each["period_ms"], ".1f"), figure(each["jitter_ms"], ".2f")),
            figure(each["longest_gap_ms"], ".1f"),
        ]
        for each in sorted(report["messages"], key=message_order)
    ]
    return Table(titles, rows)


def message_order(message: Fields) -> tuple[object, ...]:
    return party_of(message).order, message["pgn"] or 0, message["id"]


def signal_table(report: Fields) -> Table:
    titles = ("Who", "Message", "Signal", "Values>", "Min>", "Mean>", "Max>", "Last>", "Unit", "Last means")
    rows = [
        [
            *(who(each, report), each["message"], each["signal"], f"{each['count']:,}"),
            *(figure(each[key], ".6g" if key == "mean" else ".10g") for key in ("min", "mean", "max", "last")),
            *(each["unit"], "" if each["last_label"] in (None, each["last"]) else each["last_label"]),
        ]
        for each in report["signals"]
    ]
    return Table(titles, rows)


def unreadable_table(report: Fields) -> Table:
    rows = [[str(each["line"]), each["reason"], each["text"]] for each in report["unreadable"]]
    return Table(("Line>", "Why", "Text"), rows)


def without_empty_columns(table: Table) -> Table:
    kept = [at for at in range(len(table.titles)) if any(row[at] for row in table.rows)]
    return Table([table.titles[at] for at in kept], [[row[at] for at in kept] for row in table.rows])


def table_lines(table: Table) -> list[str]:
    titles, rows = without_empty_columns(table)
    rows = [[title.rstrip(">") for title in titles], *rows]
    widths = [max(len(row[at]) for row in rows) for at in range(len(titles))]
    aligners = [str.rjust if title.endswith(">") else str.ljust for title in titles]
    return [
        "  ".join(align(cell, width) for align, cell, width in zip(aligners, row, widths, strict=True)).rstrip()
        for row in rows
    ]


def limit_remarks(report: Fields) -> list[str]:
    remarks = [f"Channel {each['channel']}: {each['decision']}." for each in report["channels"] if each["decision"]]
    if report["duration_s"] is None:
        remarks.append("The log has no time stamps, so rates, periods and timeouts cannot be judged.")
    return remarks


def report_text(report: Fields) -> str:
    span = "" if report["duration_s"] is None else f" in {duration_text(report['duration_s'])}"
    start = start_text(report)
    lines = [f"{report['log']} ({report['format']})"]
    lines.append(f"{counted(report['frames'], 'frame')}{span}{start and ' from ' + start}")
    lines[-1] += f"; {counted(report['unreadable_lines'], 'unreadable line')}"
    lines += ["", *report["summary"], "", *limit_remarks(report), "", f"Findings: {verdict(report)}"]
    for finding in causes(report):
        lines.append(f"  {severity_word(finding):<7}  {who(finding, report)}: {finding['text']}")
        if times := times_text(finding):
            lines.append(f"           {times}")
        lines += [f"           with it: {text}" for text in consequence_texts(finding, report)]
        lines += [f"           {text}" for text in likely_texts(finding)]
    for title, table in (
        ("Unreadable lines", unreadable_table(report)),
        ("Bus load, without stuff bits", channel_table(report)),
        ("Nodes", node_table(report)),
        ("Messages", message_table(report)),
        ("Signals", signal_table(report)),
    ):
        if table.rows:
            lines += ["", title, *(f"  {line}" for line in table_lines(table))]
    return "\n".join(lines) + "\n"
