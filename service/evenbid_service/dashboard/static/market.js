// The charts of the model: what the market costs, and what the campaign would bid anywhere in its flight.

import { colour, line } from "./chart.js";
import { localTime, money, number } from "./format.js";

const noModel = ({ learns }) =>
  learns
    ? "It paces by feedback until it has seen enough of the market to model its prices."
    : "This campaign paces by feedback alone, with no model of prices.";

function learningText({ prices: { configured, learned }, learns }) {
  if (!learns) return "Learning is off, so it bids by the configured prices.";
  if (!learned) return "So far, nothing seen has changed the configured model.";
  if (!configured) return `Learned from ${number(learned.rate)} auctions a second.`;
  return `Auctions a second: ${number(learned.rate)} learned, ${number(configured.rate)} configured.`;
}

export function marketChart(market, { status }) {
  const what = "The share of auctions that a bid would win.";
  if (!market.prices) return { caption: what, empty: noModel(market) };
  const { prices_cpm: prices, configured, learned } = market.prices;
  const traces = configured
    ? [line("Configured", prices, configured.share_won, "neutral", { dash: "dash" })]
    : [];
  if (learned) traces.push(line("Learned", prices, learned.share_won, "accent"));
  const xName = `Bid, ${status.currency} CPM`;
  return {
    caption: `${what} ${learningText(market)}`,
    traces,
    xName,
    layout: {
      x: { title: { text: xName, font: { size: 12 } }, hoverformat: ".3~r", exponentformat: "none" },
      y: { tickformat: ".0%", hoverformat: ".1%", range: [0, 1.03] },
    },
  };
}

/** Round bids for a logarithmic colour bar. */
function ticksBetween(low, high) {
  const steps = high - low > 2.5 ? [1] : high - low > 0.8 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 7];
  const ticks = [];
  for (let power = Math.floor(low); power <= high; power++)
    ticks.push(...steps.map((step) => step * 10 ** power));
  const within = ticks.filter((tick) => Math.log10(tick) >= low && Math.log10(tick) <= high);
  return within.length > 1 ? within : [10 ** low, 10 ** high];
}

export function surfaceChart(market, detail, readings) {
  const { surface } = market;
  const { standing, status } = detail;
  const capped = detail.daily_cap === null ? "" : " and the daily cap";
  const caption = `Colour is the bid (CPM) for a typical auction, before corrections for its pace${capped}.`;
  if (!surface) return { caption, empty: noModel(market) };
  const bids = surface.budgets_left.map((_, row) =>
    surface.bids_cpm_by_time.map((column) => column[row] || null),
  );
  const logs = bids.map((row) => row.map((bid) => bid && Math.log10(bid)));
  const known = logs.flat().filter((value) => value !== null);
  if (!known.length)
    return { caption, empty: "It would not bid on a typical auction at any time or budget." };
  const [low, high] = [Math.min(...known), Math.max(...known)];
  if (high - low < 1e-3 && known.length === logs.flat().length) {
    const bid = money(10 ** high, status.currency);
    return { caption, empty: `It would bid ${bid} CPM at any time, with any share of its budget left.` };
  }
  const ticks = ticksBetween(low, high);
  const heat = {
    type: "heatmap",
    x: surface.times_s.map(localTime),
    y: surface.budgets_left,
    z: logs,
    zmin: low,
    zmax: high + 1e-9,
    customdata: bids,
    zsmooth: "best",
    hoverongaps: false,
    colorscale: [
      [0, colour("heat-low")],
      [0.5, colour("heat-middle")],
      [1, colour("heat-high")],
    ],
    colorbar: {
      thickness: 10,
      outlinewidth: 0,
      xpad: 4,
      tickvals: ticks.map(Math.log10),
      ticktext: ticks.map(number),
    },
    hovertemplate: "%{x}<br>%{y:,.3~r} left: bids %{customdata:,.3~r}<extra></extra>",
  };
  const nowS = Math.min(Math.max(detail.now_s, standing.start_s), standing.end_s);
  const path = readings.filter((reading) => reading.time_s < nowS);
  path.push({ time_s: nowS, budget: standing.budget, spent: standing.spent });
  const times = path.map((point) => localTime(point.time_s));
  const left = path.map((point) => Math.max(point.budget - point.spent, 0));
  const trail = line("Its budget left; the dot is now", times, left, "text", {
    mode: "lines",
    hoverinfo: "skip",
  });
  const dot = {
    type: "scatter",
    mode: "markers",
    x: times.slice(-1),
    y: left.slice(-1),
    cliponaxis: false,
    hoverinfo: "skip",
    marker: { size: 11, color: colour("text"), line: { color: colour("card"), width: 2 } },
  };
  return {
    caption,
    traces: [heat, trail, dot],
    layout: {
      hovermode: "closest",
      x: { type: "date", range: [standing.start_s, standing.end_s].map(localTime) },
      y: {
        range: [0, standing.budget],
        showgrid: false,
        title: { text: `Budget left, ${status.currency}`, font: { size: 12 } },
      },
    },
  };
}
