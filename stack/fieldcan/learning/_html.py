"""What was learnt as one HTML file, in the look of the analyser's report."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path, PurePath

import numpy as np

from fieldcan._support.charts import Band, plot, ticks
from fieldcan._support.page import offline_page
from fieldcan.analysis import reports
from fieldcan.analysis.reports._html import MAX_SHOWN_PLOTS, _table
from fieldcan.analysis.reports._text import Table
from fieldcan.learning._signal import Entry, place_text

_BINS, _DOTS = 400, 150
_STYLE = """.dot.known { stroke: #c2500a; } .known { --tone: #c2500a; } .found { --tone: var(--accent); }
td:last-child { min-width: 300px; } td:nth-child(3) { white-space: nowrap; }"""


def _figure(entry: Entry) -> str:
    signal, stream, samples = entry
    numbers = signal.field.read(stream.records)
    shown = np.isfinite(numbers) & ~np.isin(numbers, signal.no_values)
    if samples:  # a short reference would be a blot on a long log
        margin_s = np.ptp(samples.times_s) / 4
        shown &= (stream.times_s > samples.times_s[0] - margin_s) & (stream.times_s < samples.times_s[-1] + margin_s)
    times_s, values = stream.times_s[shown], numbers[shown] * signal.scale + signal.offset
    if len(times_s) < 2 or not np.ptp(times_s):
        return ""
    firsts = np.unique(np.searchsorted(times_s, np.linspace(times_s[0], times_s[-1], _BINS)))
    steps = np.array([times_s[firsts], np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)]).T
    gaps_s = np.diff(steps[:, 0])
    runs = np.split(steps, np.flatnonzero(gaps_s > 10 * np.median(gaps_s)) + 1)
    bands = [Band(run.tolist()) for run in runs]
    if samples:
        dots = samples.thinned(_DOTS)
        bands += [Band([(at_s, value, value)], "known") for at_s, value in zip(dots.times_s, dots.values, strict=True)]
    times = [(time_s, f"{time_s:.10g} s") for time_s in ticks(times_s[0], times_s[-1], 7)]
    chart = plot(bands, (times_s[0], times_s[-1]), signal.name, (440, 170), times=times)
    title = f"<b>{escape(signal.name)}</b>{escape(signal.unit and ' in ' + signal.unit)}"
    return f"<figure><figcaption>{title}<span>{place_text(stream, signal.field)}</span></figcaption>{chart}</figure>"


def page_html(
    log: str,
    verdict: str,
    notes: Sequence[str],
    table: Table,
    remarks: Mapping[str, list[str]],
    entries: Sequence[Entry],
) -> str:
    moving = [entry for entry in entries if entry.signal.role == "signal"]
    figures = "".join(_figure(entry) for entry in moving[:MAX_SHOWN_PLOTS])
    legend = '<span><i class="found"></i>decoded from the log</span>'
    legend += '<span><i class="known"></i>reference</span>' * any(entry.samples for entry in entries)
    if len(moving) > MAX_SHOWN_PLOTS:
        legend += f"<span>The first {MAX_SHOWN_PLOTS} of {len(moving):,} are plotted.</span>"
    sections = {"Plots": figures and f'<p class="legend">{legend}</p><div class="plots">{figures}</div>'}
    sections["Signals"] = _table(table) if entries else ""
    for title, lines in remarks.items():
        sections[title] = f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"
    name = escape(PurePath(log).name)
    style = Path(reports.__file__).with_name("report.css").read_text(encoding="utf-8")
    body = f"""<body>
<header><h1>Learnt signals</h1><p><b>{name}</b>. Times count from its first frame.</p>
<p class="verdict info">{escape(verdict)}</p>{"".join(f"<p>{escape(note)}</p>" for note in notes)}</header><main>
{"".join(f"<section><h2>{title}</h2>{content}</section>" for title, content in sections.items() if content)}
</main></body>"""
    return offline_page(f"Learnt signals: {name}", style + _STYLE, body)
