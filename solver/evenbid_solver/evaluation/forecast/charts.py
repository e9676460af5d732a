"""The report's charts, as SVG to put in a page."""

import re
from collections.abc import Callable
from datetime import datetime
from html import escape
from io import StringIO
from typing import TYPE_CHECKING

import numpy as np

from evenbid_solver.evaluation.forecast.outlook import Forecast, Range
from evenbid_solver.io.plotting import COLOURS, drawing, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WHISKERS, _MOST_LABELS, _LABEL_CHARS = 120, 7, 56
_INK = "#010203"
"""Stands for the page's text colour, which depends on the reader's theme."""
_STYLE = {
    **dict.fromkeys(("text.color", "axes.edgecolor", "xtick.color", "ytick.color"), _INK),
    **dict.fromkeys(("svg.fonttype", "axes.facecolor", "figure.facecolor"), "none"),
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def charts(forecast: Forecast, currency: str) -> list[str]:
    drawn = [_chart(forecast, f"Spend so far, {currency}", lambda axes: _spend_path(axes, forecast))]
    if len(days := [(f"{day.date:%b %d}", day.spent) for day in forecast.days]) > 1:
        drawn.append(_chart(forecast, f"Spend by day, {currency}", lambda axes: _bars(axes, days)))
    if sources := [(source.id, source.impressions) for source in forecast.sources if source.impressions]:
        drawn.append(_chart(forecast, "Impressions by source", lambda axes: _bars(axes, sources)))
    return drawn


def _chart(forecast: Forecast, title: str, draw: Callable[["Axes"], None]) -> str:
    text = StringIO()
    # The salt keeps the ids in one chart apart from those in the page's others.
    with drawing(4.8, 2.5, {**_STYLE, "svg.hashsalt": f"{forecast.id}/{title}"}) as figure:
        axes = figure.subplots()
        draw(axes)
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.tick_params(length=0)
        figure.savefig(text, format="svg", metadata=_NO_METADATA)
    found = re.search(r'<svg [^>]*(viewBox="[^"]*")[^>]*>(.*)', text.getvalue(), re.S)
    assert found
    shapes = re.sub(r'<g id="[^"]*"', "<g", found[2]).replace(_INK, "currentColor")
    svg = f'<svg {found[1]} role="img" aria-label="{escape(title)}">{shapes}'
    return f"<figure><figcaption>{escape(title)}</figcaption>{svg}</figure>"


def _spend_path(axes: "Axes", forecast: Forecast) -> None:
    times_s, mean, low, high = np.array([(at_s, r.mean, r.low, r.high) for at_s, r in forecast.path]).T
    axes.fill(
        np.r_[times_s, times_s[::-1]], np.r_[low, high[::-1]], color=COLOURS[0], alpha=0.25, linewidth=0
    )
    axes.plot(times_s, mean, linewidth=2)
    axes.axhline(forecast.budget, color=_INK, linestyle="--", linewidth=0.8, label="budget")
    axes.legend(loc="lower right")
    length_s, start_s, zone = times_s[-1], forecast.start.timestamp(), forecast.start.tzinfo
    style = "%b %d" if length_s > 3 * 86400 else "%a %H:%M" if length_s > 1800 else "%H:%M:%S"
    ticks_s = np.linspace(0, length_s, 5)
    axes.set_xticks(ticks_s, [f"{datetime.fromtimestamp(start_s + at_s, zone):{style}}" for at_s in ticks_s])


def _bars(axes: "Axes", bars: list[tuple[str, Range]]) -> None:
    places, every = np.arange(len(bars)), -(-len(bars) // _MOST_LABELS)
    means = [amount.mean for _, amount in bars]
    if len(bars) <= _MOST_WHISKERS:
        axes.bar(places, means, width=0.75)
        axes.vlines(places, [each.low for _, each in bars], [each.high for _, each in bars], color=_INK)
    else:
        axes.stairs(means, np.arange(len(bars) + 1) - 0.5, fill=True)
    room = _LABEL_CHARS // len(bars[::every])
    names = [literal(name if len(name) <= room else f"{name[: room - 1]}…") for name, _ in bars[::every]]
    axes.set_xticks(places[::every], names)
    axes.set_xlim(min(-0.6, len(bars) / 2 - 2.5), max(len(bars) - 0.4, len(bars) / 2 + 1.5))
