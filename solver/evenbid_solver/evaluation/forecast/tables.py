"""A forecast as sentences and rows of text, for the terminal and the report alike."""

from collections.abc import Callable
from typing import NamedTuple

from evenbid_solver.evaluation.forecast.outlook import MORE_BUDGET, Delivery, Forecast, Range
from evenbid_solver.wording import number, share

RANGES_NOTE = (
    "Nine flights in ten fall within each range, if the configured market is right and notices come at once."
)


class TextTable(NamedTuple):
    """Cells as text. A cell's second line, if it has one, is a range."""

    headings: list[str]
    rows: list[list[str]]


def _cell(value: Range | None, show: Callable[[float], str] = number) -> str:
    if value is None:
        return "–"
    low, high = show(value.low), show(value.high)
    return show(value.mean) if low == high else f"{show(value.mean)}\n{low}–{high}"


def _count(value: float) -> str:
    return number(value, 3).removesuffix(".00").removesuffix(".0")


def describe_flight(forecast: Forecast, currency: str) -> str:
    start, end = (
        f"{edge:%a %Y-%m-%d %H:%M:%S}".removesuffix(":00") for edge in (forecast.start, forecast.end)
    )
    auctions = forecast.total.auctions
    market = "no price law" if auctions is None else f"{_count(auctions)} auctions expected"
    return (
        f"{number(forecast.budget)} {currency} from {start} to {end} ({forecast.start.tzinfo}); "
        f"{market}; {forecast.policy} policy."
    )


def delivery_table(forecast: Forecast) -> TextTable:
    converts = bool(forecast.total.conversions and forecast.total.conversions.mean)

    def cells(delivery: Delivery) -> dict[str, str]:
        bid = delivery.opening_bid
        return {
            "spend": _cell(delivery.spent),
            "impressions": _cell(delivery.impressions, _count),
            "CPM": _cell(delivery.cpm, lambda cpm: number(cpm, 3)),
            "win rate": _cell(delivery.win_rate, share),
            "conversions": _cell(delivery.conversions, _count),
            **({"CPA": _cell(delivery.cpa, lambda cpa: number(cpa, 3))} if converts else {}),
            "opening bid": "–" if bid is None else number(bid) if bid else "no bid",
        }

    total = cells(forecast.total)
    rows = [[source.id, *cells(source).values()] for source in forecast.sources]
    if len(rows) != 1:
        rows.append(["all", *total.values()])
    return TextTable(["source", *total], rows)


def delivery_list(forecast: Forecast) -> TextTable:
    """The same with a row for each measure, which fits a narrow terminal."""
    headings, rows = delivery_table(forecast)
    lines = []
    for source, *cells in rows:
        known = [(measure, cell) for measure, cell in zip(headings[1:], cells, strict=True) if cell != "–"]
        for index, (measure, cell) in enumerate(known):
            mean, _, spread = cell.partition("\n")
            lines.append(["" if index else source, measure, mean, spread])
    return TextTable(["source", "", "expected", "range"], lines)


def day_table(forecast: Forecast) -> TextTable:
    """Each source has a column of its spend, unless there are too many to read."""
    sources = [source.id for source in forecast.sources] if 1 < len(forecast.sources) <= 8 else []
    rows = [
        [
            f"{day.date:%a %Y-%m-%d}",
            *_cell(day.spent).partition("\n")[::2],
            *(number(day.spent_by_source[source].mean) for source in sources),
            _count(day.impressions.mean) if day.impressions else "–",
        ]
        for day in forecast.days
    ]
    return TextTable(["day", "spend", "range", *sources, "impressions"], rows)


def remarks(forecast: Forecast, currency: str) -> list[str]:
    more, score = forecast.more_budget, forecast.expected_score
    if more is None or score is None:
        return [
            "With no rate and price, only the pace can be forecast. `evenbid fit` estimates both from a log."
        ]
    lines = []
    if forecast.objective != "value":
        name, show = (
            ("chance of the goal", share) if forecast.objective == "reach_goal" else ("mean of 1/I", number)
        )
        richer = f", and {show(more.expected_score)} with {MORE_BUDGET:.0%} more budget"
        lines.append(f"The {name} is {show(score)}{richer}.")
    opening = f"{MORE_BUDGET:.0%} more budget ({number(more.budget)} {currency})"
    if more.cpm is None:
        return [*lines, f"{opening} would buy nothing more."]
    conversions = f" and {_count(more.conversions)} more conversions" if more.conversions > 0 else ""
    part = f"; only {number(more.spent)} of it would be spent" if more.spent < 0.95 * more.budget else ""
    return [
        *lines,
        f"{opening} would buy {_count(more.impressions)} more impressions{conversions}, "
        f"at {number(more.cpm, 3)} CPM{part}.",
    ]
