"""Forecasts as one self-contained page."""

from collections.abc import Sequence
from html import escape

from evenbid_solver.evaluation.forecast.charts import charts
from evenbid_solver.evaluation.forecast.outlook import Forecast
from evenbid_solver.evaluation.forecast.tables import (
    RANGES_NOTE,
    TextTable,
    day_table,
    delivery_table,
    describe_flight,
    remarks,
)

_NOTHING_OUTSIDE = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
:root { color-scheme: light dark; --ink: #1c2430; --soft: #5b6675; --rule: #d9dee5; --blue: #0072b2; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e6eaf0; --soft: #a3adba; --rule: #39424e; --blue: #56b4e9; }
}
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); }
body { max-width: 68rem; margin: auto; padding: 1rem; }
h2 { border-top: 1px solid var(--rule); margin-top: 2rem; padding-top: 1rem; overflow-wrap: anywhere; }
a { color: var(--blue); }
small, .note { color: var(--soft); }
small { display: block; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { border-bottom: 1px solid var(--rule); padding: .35rem .6rem; text-align: right; }
td, tbody th { vertical-align: top; }
th:first-child { text-align: left; }
.warning { border-left: 4px solid #e69f00; background: #e69f0020; padding: .5rem .8rem; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); }
figure { margin: 1rem 1rem 1rem 0; }
figcaption, summary { font-weight: 600; }
svg { color: var(--soft); }
"""


def _cell(text: str) -> str:
    first, _, spread = escape(text).partition("\n")
    return f"<td>{first}<small>{spread}</small></td>" if spread else f"<td>{first}</td>"


def _table(table: TextTable) -> str:
    head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in table.headings)
    body = "".join(
        f'<tr><th scope="row">{escape(name)}</th>{"".join(map(_cell, cells))}</tr>\n'
        for name, *cells in table.rows
    )
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>\n<tbody>{body}</tbody></table></div>'


def _section(index: int, forecast: Forecast, currency: str) -> str:
    parts = [
        f'<h2 id="campaign-{index}">{escape(forecast.id)}</h2>',
        f"<p>{escape(describe_flight(forecast, currency))}</p>",
        *(
            f'<p class="warning"><b>Warning:</b> {escape(advice.message)}.</p>'
            for advice in forecast.warnings
        ),
        _table(delivery_table(forecast)),
        *(f"<p>{escape(line)}</p>" for line in remarks(forecast, currency)),
        f'<div class="charts">{"".join(charts(forecast, currency))}</div>',
        f"<details><summary>Spend by day</summary>{_table(day_table(forecast))}</details>",
    ]
    return "<section>\n" + "\n".join(parts) + "\n</section>\n"


def report(forecasts: Sequence[Forecast], currency: str) -> str:
    links = " · ".join(
        f'<a href="#campaign-{index}">{escape(forecast.id)}</a>' for index, forecast in enumerate(forecasts)
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_OUTSIDE}">\n'
        f"<title>evenbid plan</title><style>{_STYLE}</style></head>\n<body><h1>Campaign plan</h1>\n"
        f'<p class="note">Amounts are {escape(currency)}. {RANGES_NOTE}</p>\n'
        + (f"<nav>{links}</nav>\n" if len(forecasts) > 1 else "")
        + "".join(_section(index, forecast, currency) for index, forecast in enumerate(forecasts))
        + "</body></html>\n"
    )
