// What the budget in the form would buy. One question is out at a time, and the latest edit asks next.

import { ask } from "./api.js";
import { el, fill, notice, prose } from "./dom.js";
import { count, dayName, money, number, percent } from "./format.js";
import { sentence } from "./labels.js";

const RETRY_MS = 1000;
const MOST_BARS = 62;

function daysChart(days, amount) {
  if (days.length < 2) return null;
  const step = Math.ceil(days.length / MOST_BARS);
  const groups = Array.from({ length: Math.ceil(days.length / step) }, (_, at) =>
    days.slice(at * step, (at + 1) * step),
  );
  const spends = groups.map((group) => group.reduce((sum, day) => sum + day.spent, 0) / group.length);
  const top = Math.max(...spends);
  const bars = groups.map(([{ date }], at) => {
    const bar = el("span", { title: `${dayName(date)}: ${amount(spends[at])}` });
    bar.style.height = `${(100 * spends[at]) / (top || 1)}%`;
    return bar;
  });
  return el(
    "figure",
    el("figcaption.hint", `Spend by day, at most ${amount(top)}`),
    el("div.days", { "aria-hidden": "true" }, bars),
    el("p.hint.ends", el("span", dayName(days[0].date)), el("span", dayName(days.at(-1).date))),
  );
}

function basisText({ market, borrowed_from: other }) {
  return {
    given: "From the market given under Targeting.",
    learned: "From the market that it has seen so far.",
    same_targeting: `From the market of “${other}”, which has the same targeting.`,
    other_targeting: `A rough guide: it is from the market of “${other}”, whose targeting differs.`,
    unknown:
      "Nothing is known of this market yet. For a real forecast, give a first guess under Targeting, in " +
      "“What you know of this market”.",
  }[market];
}

function figures(forecast, currency) {
  if (forecast.nothing_left) return [el("p.muted", forecast.nothing_left)];
  const { total, budget } = forecast;
  const amount = (value) => money(value, currency, budget);
  const line = (label, value) => el("div", el("dt", label), el("dd", value));
  const [low, mean, high] = ["low", "mean", "high"].map((end) =>
    number(Math.round(total.impressions?.[end])),
  );
  const headline = total.impressions
    ? [
        el("p.headline", "About ", el("b", mean), " impressions"),
        low !== high && el("p.hint", `${low} to ${high} in nine flights of ten, if the market is as assumed`),
      ]
    : [
        el("p.headline", el("b", count(forecast.fewest_impressions)), " impressions or more"),
        el("p.hint", "If it spends in full, even at the highest bid"),
      ];
  return [
    ...headline,
    forecast.is_rest && el("p.hint", `From now on, with the ${amount(budget)} that is left`),
    el(
      "dl.lines",
      line(
        total.impressions ? "Spend" : "Planned spend",
        `${amount(total.spent.mean)} (${percent(Math.round((100 * total.spent.mean) / budget) / 100)})`,
      ),
      total.cpm && line("Average CPM", money(total.cpm.mean, currency)),
      total.win_rate && line("Auctions won", percent(total.win_rate.mean)),
      total.conversions?.mean > 0 && line("Conversions", number(total.conversions.mean)),
      total.cpa && line("Cost per conversion", money(total.cpa.mean, currency)),
    ),
    daysChart(forecast.days, amount),
    ...forecast.warnings.map(({ kind, message }) =>
      el(`p.notice.${kind === "competition" ? "note" : "warning"}`, prose(`${sentence(message)}.`)),
    ),
    el("p.hint", basisText(forecast)),
  ];
}

export function forecastPanel(query, currency) {
  let [wanted, asked, isBusy] = [null, null, false];
  const [state, body] = [el("span.hint"), el("div.stack")];
  const node = el(
    "section.card.forecast.stack",
    { "aria-label": "Forecast" },
    el("div.title", el("h2", "What it will buy"), state),
    body,
  );

  async function answer() {
    try {
      return figures(await ask("forecast", query, asked), currency);
    } catch (error) {
      if (error.status === 429) return null;
      if (error.errors?.length)
        return [el("p.muted", "A forecast appears once the budget, bid, dates and targeting are in order.")];
      return [notice("note", "No forecast:", prose(`${error.message}.`))];
    }
  }

  async function pump() {
    if (isBusy) return;
    isBusy = true;
    while (wanted !== asked) {
      asked = wanted;
      node.setAttribute("aria-busy", true);
      fill(state, "Working it out…");
      const content = await answer();
      if (content) fill(body, ...content);
      else {
        asked = null;
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
      }
      if (!node.isConnected) break;
    }
    node.removeAttribute("aria-busy");
    fill(state);
    isBusy = false;
  }

  function update(keys) {
    wanted = JSON.stringify(keys);
    pump();
  }
  return { node, update };
}
