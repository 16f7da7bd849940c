"""The report's charts, as SVG."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fieldcan._support.charts import AXIS_HEIGHT, Band, Canvas, Mark, plot
from fieldcan.analysis.decoding._envelope import Envelope
from fieldcan.logs._block import Array

_LANE_HEIGHT = 24
_BRIDGED_S = 1.5


class Lane(NamedTuple):
    label: str
    activity: Envelope | None
    marks: list[Mark]


def _runs(bins: Array, longest_gap: float) -> list[Array]:
    return np.split(bins, np.flatnonzero(np.diff(bins) > longest_gap) + 1) if len(bins) else []


def _usual_gap(bins: Array) -> float:
    """In bins: a line or a band is broken where values stay away for several times their usual interval."""
    return max(2.0, 3 * float(np.median(np.diff(bins)))) if len(bins) > 1 else 2.0


def timeline(lanes: Sequence[Lane], duration_s: float) -> str:
    left = 14 + 7 * min(24, max(len(lane.label) for lane in lanes))
    canvas = Canvas((1100, len(lanes) * _LANE_HEIGHT + AXIS_HEIGHT + 4), left, duration_s, "Timeline")
    for position, (label, activity, marks) in enumerate(lanes):
        top = position * _LANE_HEIGHT + 4
        canvas.text(left - 10, top + 16, label[:24], "end")
        if activity:
            bins = np.flatnonzero(activity.total)
            for run in _runs(bins, max(_usual_gap(bins), min(_BRIDGED_S, duration_s / 20) / activity.width_s)):
                canvas.box("active", run[0] * activity.width_s, (run[-1] + 1) * activity.width_s, top + 4, 16, 1)
        for mark in reversed(marks):  # the most urgent on top
            if mark.end_s > mark.start_s:
                canvas.box(mark.severity, mark.start_s, mark.end_s, top + 10, 4, 1, mark.text)
            canvas.box(mark.severity, mark.start_s, mark.start_s, top + 2, 20, 3, mark.text)
    return canvas.svg()


def curve(
    envelope: Envelope,
    duration_s: float,
    label: str,
    *,
    size: tuple[int, int] = (530, 170),
    factor: float = 1,
    from_zero: bool = False,
    tick_text: Callable[[float], str] = "{:.7g}".format,
) -> str:
    """The range of values in each bin, so that no peak is lost however long the log is."""
    bins = np.flatnonzero(~np.isnan(envelope.low))
    bands = []
    for run in _runs(bins, _usual_gap(bins)):
        columns = ((run + 0.5) * envelope.width_s, envelope.low[run] * factor, envelope.high[run] * factor)
        bands.append(Band(list(zip(*(column.tolist() for column in columns), strict=True))))
    return plot(bands, (0, duration_s), label, size, from_zero=from_zero, tick_text=tick_text)
