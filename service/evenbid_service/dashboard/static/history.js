// The charts through time. The service sends running totals, and rates are their differences.

import { colour, line } from "./chart.js";
import { duration, localTime, money, percent } from "./format.js";

export const GATHERING = "Gathering the first figures…";

const MOST_INTERVALS = 60;
const WINS_AN_INTERVAL = 30;
const FEWEST_INTERVALS = 12;

/** The stored points and the latest one, as objects. Absent names are 0. */
export function readingsOf({ series, latest, span, standing }) {
  const names = Object.keys(series);
  const readings = series.time_s.map((_, at) =>
    Object.fromEntries(names.map((name) => [name, series[name][at]])),
  );
  const lastS = readings.at(-1)?.time_s ?? standing.start_s;
  if (latest && latest.time_s > lastS && lastS < standing.end_s) readings.push(latest);
  return span === "flight" ? readings.filter(({ time_s: timeS }) => timeS >= standing.start_s) : readings;
}

export const change = (from, to, name) => (to[name] ?? 0) - (from[name] ?? 0);

/** Pairs of readings, far enough apart that a rate between them is more than noise. */
function intervalsOf(readings) {
  if (readings.length < 2) return [];
  const [first, last] = [readings[0], readings.at(-1)];
  const wins = change(first, last, "wins");
  const wanted = Math.min(Math.max(wins / WINS_AN_INTERVAL, FEWEST_INTERVALS), MOST_INTERVALS);
  // A power of two, so that the intervals stay put from one update to the next.
  const lengthS = 2 ** Math.round(Math.log2((last.time_s - first.time_s) / wanted));
  const slot = (reading) => Math.floor(reading.time_s / lengthS);
  const edges = readings.filter((reading, index) => !index || slot(reading) !== slot(readings[index - 1]));
  if (edges.length > 1 && last.time_s - edges.at(-1).time_s < lengthS / 2) edges.pop();
  edges.push(last);
  return edges.slice(1).map((to, index) => [edges[index], to]);
}

const ratio = (from, to, top, bottom) =>
  change(from, to, bottom) > 0 ? change(from, to, top) / change(from, to, bottom) : null;

function throughTime(readings, detail, ratios) {
  const intervals = intervalsOf(readings);
  const times = intervals.map(([, to]) => localTime(Math.min(to.time_s, detail.standing.end_s)));
  const traces = ratios.map(([name, tone, top, bottom, scale = 1]) => {
    const values = intervals.map(([from, to]) => ratio(from, to, top, bottom));
    return line(
      name,
      times,
      values.map((value) => value && value * scale),
      tone,
    );
  });
  return traces.some(({ y }) => y.some((value) => value !== null)) ? traces : null;
}

const timeAxis = (fromS, toS) => ({ type: "date", range: [localTime(fromS), localTime(toS)] });

/** Rates are shown for the time that has passed, where spend shows the whole flight. */
function soFar(readings, { standing }) {
  const fromS = readings[0].time_s;
  return timeAxis(fromS, Math.max(Math.min(readings.at(-1).time_s, standing.end_s), fromS + 1));
}

function nothingYet({ standing, latest }, what) {
  if (!latest) return GATHERING;
  return standing.state === "not_started" ? "The flight has not started." : `No ${what} in this period.`;
}

export function spendChart(readings, detail) {
  const { standing, status, target, span } = detail;
  const nowS = Math.min(detail.now_s, standing.end_s);
  const points = readings.filter(({ time_s: timeS }) => timeS < nowS);
  if (nowS >= standing.start_s) points.push({ time_s: nowS, spent: standing.spent });
  if (span === "flight" && points.length) points.unshift({ time_s: standing.start_s, spent: 0 });
  const times = points.map((point) => localTime(point.time_s));
  const area = span === "flight" ? { fill: "tozeroy", fillcolor: colour("wash") } : {};
  const traces = [
    line(
      "Spent",
      times,
      points.map((point) => point.spent),
      "accent",
      { mode: "lines", ...area },
    ),
    line("Plan", target.time_s.map(localTime), target.spent, "neutral", { dash: "dash" }),
  ];
  if (
    span === "flight" &&
    standing.projected_spent !== null &&
    nowS >= standing.start_s &&
    nowS < standing.end_s
  ) {
    // Spend follows the traffic, as the plan does.
    const untilS = standing.runs_out_s ?? standing.end_s;
    const ahead = target.time_s
      .map((timeS, index) => [timeS, target.spent[index] - standing.target_spent])
      .filter(([timeS]) => timeS > nowS && timeS <= untilS + 1e-3);
    const scale = (standing.projected_spent - standing.spent) / (ahead.at(-1)?.[1] || Infinity);
    const path = [[nowS, 0], ...ahead];
    const spent = path.map(([, planned]) => standing.spent + scale * planned);
    traces.push(
      line(
        "At the recent pace",
        path.map(([timeS]) => localTime(timeS)),
        spent,
        "second",
        { dash: "dot" },
      ),
    );
  }
  const x = timeAxis(target.time_s[0], target.time_s.at(-1));
  return {
    caption: `In ${status.currency}. The plan spreads the budget evenly over the traffic expected.`,
    traces,
    layout: { x, y: { rangemode: span === "flight" ? "tozero" : "normal" } },
  };
}

export function priceChart(readings, detail) {
  const { currency } = detail.status;
  const caption = `${currency} per 1,000 impressions (CPM). It never bids over ${money(detail.max_bid, currency)}.`;
  const traces = throughTime(readings, detail, [
    ["Average bid", "accent", "bid_cpm_sum", "bids"],
    ["Average price paid", "second", "spent", "impressions", 1000],
  ]);
  if (!traces) return { caption, empty: nothingYet(detail, "bids") };
  return { caption, traces, layout: { x: soFar(readings, detail) } };
}

export function rateChart(readings, detail) {
  const caption = "How often it bids on an auction that it matches, and how often a bid wins.";
  const traces = throughTime(readings, detail, [
    ["Bid rate", "accent", "bids", "auctions"],
    ["Win rate", "second", "wins", "bids"],
  ]);
  if (!traces) return { caption, empty: nothingYet(detail, "auctions") };
  const top = Math.max(...traces.flatMap(({ y }) => y), 0.01);
  const y = { tickformat: ".1~%", hoverformat: ".1%", range: [0, 1.05 * Math.min(top, 1)] };
  const delayed = top > 1 ? " Delayed notices can lift the win rate over 100%." : "";
  return { caption: caption + delayed, traces, layout: { x: soFar(readings, detail), y } };
}

export function heldChart(readings, detail) {
  const { currency, held, budget, spent, awaiting_bill: unbilled } = detail.status;
  const share = held > 0 && budget > spent ? `, ${percent(held / (budget - spent))} of the budget left` : "";
  const caption =
    `Each bid sets its full price aside until it is settled, or ${duration(detail.hold_s)} pass. ` +
    `Now ${money(held, currency)}${share}.` +
    (unbilled > 0 ? ` Won bids await bills for ${money(unbilled, currency)} of it.` : "");
  if (!readings.some((reading) => reading.held))
    return { caption, empty: nothingYet(detail, "money was held") };
  const times = readings.map((reading) => localTime(reading.time_s));
  const trace = line(
    "Held",
    times,
    readings.map((reading) => reading.held),
    "third",
  );
  return { caption, traces: [trace], layout: { x: soFar(readings, detail) } };
}
