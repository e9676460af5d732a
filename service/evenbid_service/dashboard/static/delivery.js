// A campaign's delivery: is it on pace, what has it bought, and why is it not bidding?

import { read } from "./api.js";
import { chartCard } from "./chart.js";
import { bar, el, fill, tile } from "./dom.js";
import { count, cpm, money, number, smallPercent } from "./format.js";
import { funnel, rivals } from "./funnel.js";
import { heldChart, priceChart, rateChart, readingsOf, spendChart } from "./history.js";
import { marketChart, surfaceChart } from "./market.js";
import { finishText, isShort, paceText } from "./standing.js";

const SPANS = { flight: "Whole flight", day: "Last day", hour: "Last hour" };

function tilesOf({ standing, status, conversions_to_come: toCome }) {
  const { budget, spent, target_spent: target, projected_spent: projected } = standing;
  const amount = (value) => money(value, status.currency, budget);
  const { impressions, clicks, currency } = status;
  const cpa = status.conversions > 0 && money(spent / status.conversions, status.currency);
  const isFinal = standing.state === "ended";
  return [
    tile("Spent", amount(spent), `of ${amount(budget)}`, bar(spent / budget, target / budget)),
    tile("Against plan", paceText(standing), `plan for now: ${amount(target)}`),
    tile(
      isFinal ? "Finished at" : "Projected finish",
      finishText(standing).replace(/ of budget$/, ""),
      projected !== null && amount(projected) + (isFinal ? "" : " at the recent pace"),
    ),
    tile("Impressions", count(impressions), impressions > 0 && `at ${cpm(spent, impressions, currency)} CPM`),
    tile("Clicks", count(clicks), impressions > 0 && `${smallPercent(clicks / impressions)} of impressions`),
    (cpa || toCome >= 1) &&
      tile(
        "Conversions",
        count(status.conversions),
        cpa && `at ${cpa} each`,
        toCome >= 1 && el("span.muted.under-name", `about ${number(Math.round(toCome))} more to come`),
      ),
  ];
}

/** What to look for when the exchange's invoice differs. */
function oddities({ status, estimated: amount }) {
  const estimated = amount > 0 ? `: ${money(amount, status.currency)} in all` : "";
  const rows = [
    [status.late_wins, "wins were charged after their notice window"],
    [status.reversed_wins, "wins were charged after a loss notice"],
    [status.estimated_wins, `wins came with no readable price, and are charged at the bid${estimated}`],
    [status.expired_wins, "wins came too late to be charged"],
  ].map(([size, text]) => size > 0 && el("li", `${count(size)} ${text}.`));
  const disputed = money(status.disputed, status.currency);
  rows.push(status.disputed > 0 && el("li", `${disputed} was asked beyond the bid, and not charged.`));
  const adjusted = money(status.adjusted, status.currency);
  rows.push(
    status.adjusted !== 0 && el("li", `${adjusted} of its spend was booked from exchanges' reports.`),
  );
  return rows.some(Boolean) ? [el("h2", "To check against the invoice"), el("ul", rows)] : [];
}

export function deliveryTab(id, refresh) {
  let [span, market, marketDueMs, flightReadings] = ["flight", null, 0, []];
  const [tiles, steps, books, lost] = [
    el("dl.tiles"),
    el("div"),
    el("section.card.books"),
    el("section.card.rivals"),
  ];
  const cards = {
    spend: chartCard("Spend against plan", ".wide"),
    price: chartCard("Bid and price paid"),
    rate: chartCard("Bid rate and win rate"),
    held: chartCard("Held money"),
    market: chartCard("Market prices"),
    surface: chartCard("Where it stands on the bid surface"),
  };
  const spanButtons = Object.entries(SPANS).map(([name, label]) => {
    const onclick = () => {
      span = name;
      refresh();
    };
    return el("button.chip", { type: "button", value: name, onclick }, label);
  });
  const spans = el("div.chips", { role: "group", "aria-label": "Period" }, spanButtons);
  const onchange = () => {
    marketDueMs = 0;
    refresh();
  };
  const source = el("select", { onchange });
  const sourceLabel = el("label", "Source ", source);
  const node = el(
    "div.page",
    [tiles, books, spans],
    el(
      "div.grid",
      [cards.spend.node, el("section.card", el("h2", "From requests to wins"), steps)],
      [cards.price.node, cards.rate.node, cards.held.node],
    ),
    lost,
    el("div.title.section", el("h2", "How it prices its bids"), sourceLabel),
    el("div.grid.halves", cards.market.node, cards.surface.node),
  );

  async function load() {
    const detail = await read("campaign", { id, span });
    // The model changes seldom, and costs the service more to describe.
    if (performance.now() >= marketDueMs) {
      market = (await read("market", { id, source: source.value })).content;
      marketDueMs = performance.now() + (isShort(detail.content.standing) ? 5000 : 30_000);
    }
    return detail;
  }

  function draw(detail) {
    const readings = readingsOf(detail);
    if (detail.span === "flight") flightReadings = readings;
    fill(tiles, tilesOf(detail));
    fill(steps, funnel(readings, detail));
    fill(books, oddities(detail));
    fill(lost, rivals(readings, detail));
    for (const card of [books, lost]) card.hidden = !card.children.length;
    spans.hidden = detail.spans.length < 2;
    for (const button of spanButtons) {
      button.hidden = !detail.spans.includes(button.value);
      button.setAttribute("aria-pressed", button.value === detail.span);
    }
    fill(
      source,
      detail.sources.map((name) => el("option", { value: name }, name)),
    );
    sourceLabel.hidden = detail.sources.length < 2;
    cards.spend.draw(spendChart(readings, detail));
    cards.price.draw(priceChart(readings, detail));
    cards.rate.draw(rateChart(readings, detail));
    cards.held.draw(heldChart(readings, detail));
    cards.market.draw(marketChart(market, detail));
    cards.surface.draw(surfaceChart(market, detail, flightReadings));
  }

  const close = () => Object.values(cards).forEach((card) => card.close());
  return { node, load, draw, close, forget: () => (marketDueMs = 0) };
}
