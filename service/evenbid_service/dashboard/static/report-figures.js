// A report's figures: their names, how they are written, their totals, and their chart by day.

import { bars, line } from "./chart.js";
import { addDays, count, money, smallPercent } from "./format.js";

const MOST_DAYS = 3700;
const DAY_MS = 86_400_000;
const COUNTS = ["impressions", "clicks", "conversions", "spent"];
const orDash =
  (text) =>
  (value, ...more) =>
    (value ?? null) === null ? "–" : text(value, ...more);
const price = orDash((value, currency) => money(value, currency));

export const MEASURES = {
  spent: { label: "Spend", text: orDash(money), caption: "In ¤." },
  impressions: { label: "Impressions", text: orDash(count), caption: "Impressions bought." },
  cpm: { label: "CPM", text: price, caption: "¤ paid per 1,000 impressions." },
  clicks: { label: "Clicks", text: orDash(count), caption: "At most one for each impression." },
  ctr: { label: "CTR", text: orDash(smallPercent), caption: "Clicks over impressions." },
  conversions: {
    label: "Conversions",
    text: orDash(count),
    caption: "On the day of their bid, so recent days can still grow.",
  },
  cpa: { label: "CPA", text: price, caption: "¤ paid per conversion." },
};

export function totalOf(rows) {
  const total = Object.fromEntries(
    COUNTS.map((name) => [name, rows.reduce((sum, row) => sum + row[name], 0)]),
  );
  const over = (top, bottom) => (bottom > 0 ? top / bottom : null);
  const { spent, impressions, clicks, conversions } = total;
  return {
    ...total,
    cpm: over(1000 * spent, impressions),
    ctr: over(clicks, impressions),
    cpa: over(spent, conversions),
  };
}

/** Every day of the period has its place, so that a day with nothing shows as a gap. */
export function dailyChart({ days, query, today, currency }, name) {
  const byDay = new Map(days.filter(({ day }) => Date.parse(day)).map((row) => [row.day, row[name]]));
  const known = [...byDay.keys()].sort();
  const last = [query.to ?? known.at(-1) ?? today, [today, ...known].sort().at(-1)].sort()[0];
  const asked = (Date.parse(last) - Date.parse(query.from)) / DAY_MS;
  const first = asked >= 0 && asked < MOST_DAYS ? query.from : (known[0] ?? last);
  const x = Array.from({ length: (Date.parse(last) - Date.parse(first)) / DAY_MS + 1 }, (_, at) =>
    addDays(first, at),
  );
  const isCount = COUNTS.includes(name);
  const y = x.map((day) => byDay.get(day) ?? (isCount ? 0 : null));
  const { label, caption } = MEASURES[name];
  const tone = name === "spent" ? "accent" : "third";
  const range = [Date.parse(first) - 0.6 * DAY_MS, Date.parse(last) + 0.6 * DAY_MS].map((ms) =>
    new Date(ms).toISOString().slice(0, 19),
  );
  const ticks = x.length <= 8 && { dtick: DAY_MS };
  return {
    caption: caption.replace("¤", currency),
    traces: [isCount ? bars(label, x, y, tone) : line(label, x, y, tone, { mode: "lines+markers" })],
    xName: "Day",
    layout: {
      bargap: 0.25,
      x: {
        type: "date",
        range,
        tickformatstops: [],
        tickformat: "%-d\n%b",
        hoverformat: "%a, %b %-d, %Y",
        ...ticks,
      },
      y:
        name === "ctr"
          ? { tickformat: ".2~%", hoverformat: ".2%" }
          : name === "spent" || !isCount
            ? {}
            : { hoverformat: ",.0f" },
    },
  };
}
