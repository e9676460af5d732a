"""The report's charts as inline SVG, so that it needs neither matplotlib nor a script."""

import math
from collections.abc import Callable, Iterable
from datetime import datetime
from html import escape

from evenbid_solver.evaluation.forecast.outlook import Forecast
from evenbid_solver.wording import number

_WIDTH, _HEIGHT = 480, 250
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 455, 12, 220
_MOST_BARS = 120


def _x(share: float) -> float:
    return round(_LEFT + share * (_RIGHT - _LEFT), 1)


def _chart(
    title: str,
    most: float,
    labels: Iterable[tuple[float, str]],
    marks: Callable[[Callable[[float], float]], str],
) -> str:
    """`labels` stand at shares of the width, and `marks` draws with the vertical scale that it is given."""
    most = most * (1 - 1e-9) or 1.0
    unit = 10.0 ** math.floor(math.log10(most / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10) if most <= 5 * unit * factor)
    ticks = math.ceil(most / step)

    def y(value: float) -> float:
        return round(_BOTTOM - value / (ticks * step) * (_BOTTOM - _TOP), 1)

    grid = "".join(
        f'<line class="grid" x1="{_LEFT}" x2="{_RIGHT}" y1="{y(tick * step)}" y2="{y(tick * step)}"/>'
        f'<text x="{_LEFT - 6}" y="{y(tick * step) + 4}" text-anchor="end">{tick * step:,.10g}</text>'
        for tick in range(ticks + 1)
    )
    axis = "".join(
        f'<text x="{_x(share)}" y="{_BOTTOM + 20}" text-anchor="middle">{escape(text)}</text>'
        for share, text in labels
    )
    return (
        f"<figure><figcaption>{escape(title)}</figcaption>"
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">'
        f"{grid}{axis}{marks(y)}</svg></figure>"
    )


def spend_path(forecast: Forecast, currency: str) -> str:
    length_s = forecast.path[-1][0]
    style = "%b %d" if length_s > 3 * 86400 else "%a %H:%M" if length_s > 1800 else "%H:%M:%S"
    start_s, zone = forecast.start.timestamp(), forecast.start.tzinfo
    labels = [
        (k / 4, f"{datetime.fromtimestamp(start_s + length_s * k / 4, zone):{style}}") for k in range(5)
    ]

    def marks(y: Callable[[float], float]) -> str:
        mean, low, high = (
            [f"{_x(at_s / length_s)},{y(getattr(spent, part))}" for at_s, spent in forecast.path]
            for part in ("mean", "low", "high")
        )
        level = y(forecast.budget)
        return (
            f'<line class="budget" x1="{_LEFT}" x2="{_RIGHT}" y1="{level}" y2="{level}"/>'
            f'<text x="{_LEFT + 6}" y="{level + 15}">budget</text>'
            f'<polygon class="range" points="{" ".join(low + high[::-1])}"/>'
            f'<polyline class="mean" points="{" ".join(mean)}"/>'
        )

    most = max(forecast.budget, forecast.path[-1][1].high)
    return _chart(f"Spend so far, {currency}", most, labels, marks)


def _bars(title: str, bars: list[tuple[str, float, float, float]]) -> str:
    """One bar for each name, mean, low and high."""
    width = (_RIGHT - _LEFT) / len(bars)
    every = math.ceil(len(bars) / 7)
    room = int(width * every / 7)
    labels = [
        ((index + 0.5) / len(bars), name if len(name) <= room else f"{name[: room - 1]}…")
        for index, (name, *_) in enumerate(bars)
    ]

    def marks(y: Callable[[float], float]) -> str:
        thickness = round(min(0.75 * width, 60), 2)
        return "".join(
            f'<line class="bar" stroke-width="{thickness}" x1="{_x(at)}" x2="{_x(at)}" '
            f'y1="{y(0)}" y2="{y(mean)}">'
            f"<title>{escape(name)}: {number(mean)}</title></line>"
            + f'<line class="whisker" x1="{_x(at)}" x2="{_x(at)}" y1="{y(low)}" y2="{y(high)}"/>'
            * (len(bars) <= _MOST_BARS)
            for (at, _), (name, mean, low, high) in zip(labels, bars, strict=True)
        )

    return _chart(title, max(max(bar[1:]) for bar in bars), labels[::every], marks)


def charts(forecast: Forecast, currency: str) -> list[str]:
    drawn = [spend_path(forecast, currency)]
    if len(forecast.days) > 1:
        days = [(f"{day.date:%b %d}", day.spent.mean, day.spent.low, day.spent.high) for day in forecast.days]
        drawn.append(_bars(f"Spend by day, {currency}", days))
    sources = [
        (source.id, won.mean, won.low, won.high) for source in forecast.sources if (won := source.impressions)
    ]
    if sources:
        drawn.append(_bars("Impressions by source", sources))
    return drawn
