// Reports: a period, totals, charts by day, and a breakdown that downloads as CSV. The address holds the choices.

import { getReport, getReportCsv, read } from "./api.js";
import { chartCard } from "./chart.js";
import { address, el, fill, notice, tile, unavailableNotice } from "./dom.js";
import { select } from "./fields.js";
import { addDays, count, money, wallClock } from "./format.js";
import { MEASURES, dailyChart, totalOf } from "./report-figures.js";
import { DIMENSIONS, reportTable } from "./report-table.js";

const POLL_MS = 15_000;
const PERIODS = {
  today: ["Today", (today) => [today, today]],
  yesterday: ["Yesterday", (today) => [addDays(today, -1), addDays(today, -1)]],
  week: ["Last 7 days", (today) => [addDays(today, -6), today]],
  month: ["Last 30 days", (today) => [addDays(today, -29), today]],
  all: ["All time", () => ["", ""]],
};

const labelled = (id, label, control) =>
  el("div.field", el("label", { for: id }, label), Object.assign(control, { id }));

function tilesOf(total, currency) {
  const shown = (name) => MEASURES[name].text(total[name], currency, total.spent);
  return [
    tile("Spend", money(total.spent, currency)),
    tile("Impressions", count(total.impressions), total.cpm !== null && `at ${shown("cpm")} CPM`),
    tile("Clicks", count(total.clicks), total.ctr !== null && `${shown("ctr")} of impressions`),
    tile("Conversions", count(total.conversions), total.cpa !== null && `at ${shown("cpa")} each`),
  ];
}

export function reportsView(given, refresh) {
  const dimensions = (given.get("by") ?? "").split(",").filter((name) => Object.hasOwn(DIMENSIONS, name));
  const choice = {
    campaign: given.get("campaign") ?? "",
    period: Object.hasOwn(PERIODS, given.get("period"))
      ? given.get("period")
      : given.has("from") || given.has("to")
        ? ""
        : "week",
    from: given.get("from") ?? "",
    to: given.get("to") ?? "",
    by: dimensions[0] ?? (given.has("campaign") ? "creative" : "campaign"),
    thenBy: dimensions[1] ?? "",
  };
  let [latest, measure] = [null, "impressions"];
  const byNames = () => [...new Set([choice.by, choice.thenBy])].filter(Boolean);

  function choose(changes) {
    Object.assign(choice, changes);
    const { campaign, period, from, to } = choice;
    const dates = period ? { period } : { from, to };
    history.replaceState(null, "", address({ view: "reports", campaign, ...dates, by: byNames().join() }));
    results.setAttribute("aria-busy", true);
    refresh();
  }

  const campaign = el("select", { onchange: () => choose({ campaign: campaign.value }) });
  const onchange = () =>
    choose({ period: from.value || to.value ? "" : "all", from: from.value, to: to.value });
  const [from, to] = [choice.from, choice.to].map((value) => el("input", { type: "date", value, onchange }));
  const periods = Object.entries(PERIODS).map(([period, [label]]) =>
    el("button.chip", { type: "button", value: period, onclick: () => choose({ period }) }, label),
  );
  const by = select(Object.entries(DIMENSIONS), choice.by, (name) => choose({ by: name }));
  const thenBy = select([["", "Nothing else"], ...Object.entries(DIMENSIONS)], choice.thenBy, (name) =>
    choose({ thenBy: name }),
  );
  const others = Object.entries(MEASURES).filter(([name]) => name !== "spent");
  const pickMeasure = (name) => {
    measure = name;
    draw(latest);
  };
  const measures = select(
    others.map(([name, { label }]) => [name, label]),
    measure,
    pickMeasure,
    { "aria-label": "Figure to chart" },
  );
  const charts = [chartCard("Spend by day"), chartCard("Results by day", "", measures)];
  const chartGrid = el(
    "div.grid.halves",
    charts.map((chart) => chart.node),
  );
  const [tiles, table, problem] = [el("dl.tiles"), reportTable(), el("div", { role: "alert" })];

  async function download() {
    try {
      const { query } = latest;
      const href = URL.createObjectURL(await getReportCsv(query));
      const name = [
        query.campaign ?? "all campaigns",
        `by ${query.by.replace(",", " and ")}`,
        query.from,
        query.to && `to ${query.to}`,
      ];
      el("a", { href, download: `${name.filter(Boolean).join(" ")}.csv` }).click();
      URL.revokeObjectURL(href);
    } catch (error) {
      fill(problem, notice("stopped", "Not downloaded:", `${error.message}.`));
    }
  }

  const save = el("button.primary", { type: "button", onclick: download }, "Download CSV");
  const breakdown = el(
    "div.filters",
    labelled("by", "Break down by", by),
    labelled("then-by", "Then by", thenBy),
  );
  const results = el("div.stack", tiles, chartGrid, el("section.card.stack", breakdown, table.node));
  const note = el(
    "p.muted",
    "Each campaign's days are in its own time zone. A win counts on the day of its bid.",
  );
  const node = el(
    "div.page.reports",
    el("div.title", el("div", el("h1", { tabindex: -1 }, "Reports"), note), save),
    el(
      "div.card.filters",
      [labelled("campaign", "Campaign", campaign), labelled("from", "From", from), labelled("to", "To", to)],
      el("div.chips", { role: "group", "aria-label": "Period" }, periods),
    ),
    [problem, results],
  );

  async function load() {
    const reply = await read("setup");
    const { campaigns, now_s: nowS } = reply.content;
    const zones = new Set(
      campaigns.filter(({ id }) => ["", id].includes(choice.campaign)).map((each) => each.time_zone),
    );
    // Where campaigns' zones differ, a period ends on the latest of their dates.
    const today = [...(zones.size ? zones : ["UTC"])]
      .map((zone) => wallClock(nowS, zone).slice(0, 10))
      .sort()
      .at(-1);
    const [first, last] = choice.period ? PERIODS[choice.period][1](today) : [choice.from, choice.to];
    const parts = { by: byNames().join(), campaign: choice.campaign, from: first, to: last };
    const query = Object.fromEntries(Object.entries(parts).filter(([, value]) => value));
    const found = { query, today };
    try {
      const [asked, daily] = await Promise.all([getReport(query), getReport({ ...query, by: "day" })]);
      Object.assign(found, { rows: asked.rows, days: daily.rows, unavailable: asked.unavailable });
    } catch (error) {
      if (![400, 404, 422].includes(error.status)) throw error;
      found.refusal = error.message;
    }
    return { ...reply, content: { ...reply.content, ...found } };
  }

  function draw(content) {
    latest = content;
    const { currency, query, rows, days, refusal, unavailable } = content;
    fill(
      campaign,
      el("option", { value: "" }, "All campaigns"),
      content.campaigns.map(({ id }) => el("option", { value: id }, id)),
    );
    campaign.value = choice.campaign;
    if (choice.period) [from.value, to.value] = [query.from ?? "", query.to ?? ""];
    for (const button of periods) button.setAttribute("aria-pressed", button.value === choice.period);
    fill(problem, refusal ? notice("stopped", "No report:", `${refusal}.`) : unavailableNotice(unavailable));
    results.removeAttribute("aria-busy");
    results.hidden = save.hidden = Boolean(refusal);
    if (refusal) return POLL_MS;
    fill(tiles, tilesOf(totalOf(days), currency));
    chartGrid.hidden = !days.length || (query.from !== undefined && query.from === query.to);
    if (!chartGrid.hidden)
      ["spent", measure].forEach((name, at) => charts[at].draw(dailyChart(content, name)));
    table.draw(rows, query.by.split(","), currency);
    // A large report costs the service more, and is asked for less often.
    return POLL_MS + 10 * rows.length;
  }

  return { node, title: "Reports", load, draw, close: () => charts.forEach((chart) => chart.close()) };
}
