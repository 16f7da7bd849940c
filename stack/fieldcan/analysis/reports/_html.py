"""The report as one HTML file, without scripts and without anything to fetch."""

from html import escape
from pathlib import Path, PurePath

from fieldcan._support.charts import Mark
from fieldcan._support.page import offline_page
from fieldcan._support.text import counted
from fieldcan.analysis.decoding._events import Fields
from fieldcan.analysis.findings._analysis import Analysis
from fieldcan.analysis.findings._findings import Party, duration_text
from fieldcan.analysis.findings._summaries import SignalSummary
from fieldcan.analysis.reports import _text as words
from fieldcan.analysis.reports._charts import Lane, curve, timeline

MAX_SHOWN_PLOTS = 120
_OPEN_ROWS = 40


def _table(table: words.Table) -> str:
    titles, rows = words.without_empty_columns(table)
    styles = [' class="number"' if title.endswith(">") else "" for title in titles]
    head = "".join(f"<th{style}>{escape(title.rstrip('>'))}</th>" for style, title in zip(styles, titles, strict=True))
    body = "".join(
        "<tr>" + "".join(f"<td{style}>{escape(cell)}</td>" for style, cell in zip(styles, row, strict=True)) + "</tr>\n"
        for row in rows
    )
    html = f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    return html if len(rows) <= _OPEN_ROWS else f"<details><summary>Show all {len(rows):,}</summary>{html}</details>"


def _remark(text: str) -> str:
    return f'<p class="remark">{escape(text)}</p>'


def _cards(report: Fields) -> str:
    cards = [(f"{report['frames']:,}", "frames"), (str(len(report["nodes"])), "nodes and ECUs")]
    if report["duration_s"]:
        busiest = max(report["channels"], key=lambda channel: channel["peak_load_percent"])
        cards.insert(0, (duration_text(report["duration_s"]), "recorded"))
        cards.append((f"{busiest['peak_load_percent']:.1f} %", f"peak load at {words.bitrate_text(busiest)}"))
    cards.append((f"{report['unreadable_lines']:,}", "unreadable lines"))
    boxes = (f"<div><b>{escape(value)}</b>{escape(name)}</div>" for value, name in cards)
    return f'<div class="cards">{"".join(boxes)}</div>'


def _finding_rows(alike: list[Fields], report: Fields) -> str:
    """What several nodes have in common is said once."""
    first, span = alike[0], f' rowspan="{len(alike)}"'
    shared = (
        f'<td{span} class="severity"><span class="tag {first["severity"]}">{words.severity_word(first)}</span></td>'
    )
    texts = [text for each in alike for text in words.consequence_texts(each, report)] + words.likely_texts(first)
    under = "".join(f"<li>{escape(text)}</li>" for text in texts)
    shared += f"<td{span}>{escape(first['text'])}{under and f'<ul>{under}</ul>'}</td>"
    rows = [
        f'<td class="who">{escape(words.who(each, report))}</td><td class="when">{escape(words.times_text(each))}</td>'
        for each in alike
    ]
    return f"<tr>{shared}{'</tr><tr>'.join(rows)}</tr>\n"


def _findings(report: Fields) -> str:
    groups: dict[tuple[str, str], list[Fields]] = {}
    for finding in words.causes(report):
        groups.setdefault((finding["severity"], finding["text"]), []).append(finding)
    if not (rows := [_finding_rows(alike, report) for alike in groups.values()]):
        return "<p>None in what could be read.</p>"
    head = '<table class="findings"><thead><tr><th></th><th>What</th><th>Who</th><th>When</th></tr></thead><tbody>'
    first, rest = "".join(rows[:_OPEN_ROWS]), "".join(rows[_OPEN_ROWS:])
    more = f"<details><summary>Show {len(rows) - _OPEN_ROWS:,} more</summary>{head}{rest}</tbody></table></details>"
    return f'<div class="scroll">{head}{first}</tbody></table>{rest and more}</div>'


def _timeline(report: Fields, analysis: Analysis) -> str:
    lanes: dict[Party, Lane] = {}
    findings = [
        each | {"severity": cause["severity"]}
        for cause in words.causes(report)
        for each in (cause, *cause["consequences"])
    ]
    for item in [*report["nodes"], *findings]:
        party = words.party_of(item)
        key = party if party.node is not None else Party(party.channel)
        traffic = analysis.traffic.nodes.get(key)
        lane = lanes.setdefault(
            key, Lane(words.who(item | {"role": None}, report), traffic.activity if traffic else None, [])
        )
        for time in item.get("times", ()):
            end_s = report["duration_s"] if time["ongoing"] else time["end"] or time["start"]
            lane.marks.append(Mark(item["severity"], time["start"], end_s, f"{time['start']:.3f} s: {item['text']}"))
    if not lanes:
        return ""
    keys = {"active": "sending", "error": "error", "warning": "warning", "info": "note"}
    legend = "".join(f'<span><i class="{style}"></i>{name}</span>' for style, name in keys.items())
    chart = timeline([lanes[party] for party in sorted(lanes, key=lambda party: party.order)], report["duration_s"])
    return (
        f'<p class="legend">{legend}<span>Point at a mark to read it.</span></p><figure class="wide">{chart}</figure>'
    )


def _load(report: Fields, analysis: Analysis) -> str:
    parts = [_table(words.channel_table(report))]
    for channel in report["channels"] if report["duration_s"] else ():
        load, name = analysis.traffic.channels[channel["channel"]].load, f"Load of channel {channel['channel']}"
        factor = 100 / channel["bitrate"]
        if chart := curve(load, report["duration_s"], name, size=(1100, 150), factor=factor, from_zero=True):
            parts.append(f'<figure class="wide"><figcaption><b>{escape(name)}</b> in %</figcaption>{chart}</figure>')
    remark = "Load is counted per second and without stuff bits, so the true figure is up to a fifth higher."
    if any(channel["bitrate_assumed"] for channel in report["channels"]):
        remark += " The log does not say its bit rate; at twice the assumed rate the load is half."
    return "".join(parts) + _remark(remark) * bool(report["duration_s"])


def _plot(signal: Fields, summary: SignalSummary, report: Fields) -> str:
    def tick_text(value: float) -> str:
        if summary.last.style == "class" and summary.signal:
            return summary.signal.choices.get(value - summary.signal.offset, "")  # type: ignore[call-overload, no-any-return]
        return f"{value:.7g}"

    assert summary.course is not None
    chart = curve(summary.course, report["duration_s"], signal["signal"], tick_text=tick_text)
    unit = f" in {escape(signal['unit'])}" if signal["unit"] else ""
    origin = escape(f"{words.who(signal, report)}, {signal['message']}")
    return (
        f"<figure><figcaption><b>{escape(signal['signal'])}</b>{unit}<span>{origin}</span></figcaption>{chart}</figure>"
    )


def _signals(report: Fields, analysis: Analysis) -> str:
    if not report["signals"]:
        return _remark("No signals were decoded. They need a DBC file, or for PDOs the node's EDS.")
    summaries = analysis.summaries.signals
    pairs = [(each, summaries[words.party_of(each), each["message"], each["signal"]]) for each in report["signals"]]
    moving = [(each, summary) for each, summary in pairs if each["min"] != each["max"] and summary.last.style != "bits"]
    shown = [pair for pair in moving if pair[1].course and pair[1].count > 2 and report["duration_s"]][:MAX_SHOWN_PLOTS]
    plots = "".join(_plot(*pair, report) for pair in shown)
    remark = f"{len(shown):,} of the {counted(len(moving), 'signal')} that changed are plotted."
    return f'<div class="plots">{plots}</div>{_remark(remark) * (len(shown) < len(moving))}' + _table(
        words.signal_table(report)
    )


def _messages(report: Fields) -> str:
    remark = "Only cyclic messages have a period. Jitter is the standard deviation of their intervals, without gaps."
    return _remark(remark) + _table(words.message_table(report)) if report["messages"] else ""


def report_html(report: Fields, analysis: Analysis) -> str:
    sections = {
        "Timeline": _timeline(report, analysis) if report["duration_s"] else "",
        "Findings": _findings(report),
        "Nodes": _table(words.node_table(report)) if report["nodes"] else "",
        "Bus load": _load(report, analysis) if report["channels"] else "",
        "Signals": _signals(report, analysis),
        "Messages": _messages(report),
        "Unreadable lines": _table(words.unreadable_table(report)) if report["unreadable"] else "",
    }
    anchors = {title: title.lower().replace(" ", "-") for title, content in sections.items() if content}
    name, start = escape(PurePath(report["log"]).name), words.start_text(report)
    clock = f"Times count from the first frame{start and ', at ' + start}." if report["duration_s"] else ""
    if any(node["protocol"] == "j1939" for node in report["nodes"]):
        clock += " SA is the source address of a J1939 ECU."
    worst = report["findings"][0]["severity"] if report["findings"] else "info"
    style = Path(__file__).with_name("report.css").read_text(encoding="utf-8")
    body = f"""<body>
<header><h1>CAN bus report</h1><p><b>{name}</b> ({escape(report["format"])}). {clock}</p>
<p class="verdict {worst}">{words.verdict(report).capitalize()}</p>
{"".join(f"<p class=summary>{escape(sentence)}</p>" for sentence in report["summary"])}{_cards(report)}
{"".join(map(_remark, words.limit_remarks(report)))}
<nav>{"".join(f'<a href="#{anchor}">{title}</a>' for title, anchor in anchors.items())}</nav></header><main>
{"".join(f'<section id="{anchor}"><h2>{title}</h2>{sections[title]}</section>' for title, anchor in anchors.items())}
</main></body>"""
    return offline_page(f"CAN bus report: {name}", style, body)
