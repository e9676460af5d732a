// All campaigns, a page at a time, with those that need attention first.

import { read } from "./api.js";
import { address, bar, el, fill, notice, tile, unavailableNotice } from "./dom.js";
import { byName, count, cpm, duration, money, smallPercent } from "./format.js";
import { finishText, flightText, lead, paceText, statePill, urgency, urgencyName } from "./standing.js";

const PAGE_ROWS = 50;
const STATE_ORDER = ["active", "outside_hours", "paused", "not_started", "budget_spent", "ended", "archived"];
const inState =
  (...states) =>
  (row) =>
    states.includes(row.state);

const FILTERS = {
  All: (row) => row.state !== "archived",
  "Need attention": (row) => urgency(row) > 0 && row.state !== "archived",
  Running: inState("active", "outside_hours"),
  Paused: inState("paused"),
  "Not started": inState("not_started"),
  Finished: inState("ended", "budget_spent"),
  Archived: inState("archived"),
};
const SORT_KEYS = {
  Campaign: () => 0,
  Status: (row) => STATE_ORDER.indexOf(row.state) - 100 * urgency(row),
  Spent: (row) => -row.spent,
  "Against plan": lead,
  "Spend today": (row) => -todayOf(row).spent,
  Impressions: (row) => -todayOf(row).impressions,
  CPM: (row) => -(todayOf(row).spent / todayOf(row).impressions || 0),
  Clicks: (row) => -todayOf(row).clicks,
};
const FIRST_OF_TODAY = 4;
const LARGEST_FIRST = ["Status", "Spent", ...Object.keys(SORT_KEYS).slice(FIRST_OF_TODAY)];
const todayOf = (row) => row.today ?? { spent: 0, impressions: 0, clicks: 0 };
const cellOf = (tag, index) => (index < FIRST_OF_TODAY ? tag : `${tag}.number.today`);

function makeRow(id) {
  const link = el("a", { href: address({ campaign: id }) }, el("bdi", id));
  const cells = Object.keys(SORT_KEYS).map((label, index) =>
    el(cellOf("td", index), { "data-label": label }),
  );
  return el("tr", el("th", { scope: "row" }, link), cells.slice(1));
}

function drawRow(node, row, { currency, now_s: nowS }) {
  const [, status, spent, pace, ...today] = node.children;
  const concern = urgency(row) || row.state === "active" ? row.concerns[0] : null;
  const under = (text) => el("span.muted.under-name", text);
  node.className = urgencyName(urgency(row));
  fill(
    status,
    statePill(row),
    el(
      "span.muted.flight",
      row.state === "ended" ? `${duration(nowS - row.end_s)} ago` : flightText(row, nowS),
    ),
    concern && el(`span.concern.${urgencyName(concern.urgency)}`, concern.title),
  );
  fill(
    spent,
    money(row.spent, currency, row.budget),
    el("span.muted", ` of ${money(row.budget, currency)}`),
    bar(row.spent / row.budget, row.target_spent / row.budget),
  );
  const isHeading = row.projected_spent !== null && row.runs_out_s === null && FILTERS.Running(row);
  fill(
    pace,
    paceText(row),
    FILTERS.Running(row) && under(`${isHeading ? "Heading for " : ""}${finishText(row)}`),
  );
  const { spent: cost, impressions, clicks } = todayOf(row);
  const texts = [
    money(cost, currency, cost < 0.1 ? cost : Math.max(cost, 1)),
    count(impressions),
    cpm(cost, impressions, currency),
    count(clicks),
  ];
  today.forEach((cell, index) => fill(cell, texts[index]));
}

function tilesOf(rows, currency) {
  const total = (name) => rows.reduce((sum, row) => sum + todayOf(row)[name], 0);
  const [spent, impressions, clicks] = ["spent", "impressions", "clicks"].map(total);
  const [running, troubled] = [FILTERS.Running, FILTERS["Need attention"]].map(
    (takes) => rows.filter(takes).length,
  );
  const attention = troubled
    ? el("span.problem", `${count(troubled)} need${troubled > 1 ? "" : "s"} attention`)
    : "None needs attention";
  return [
    tile("Running", count(running), attention),
    tile("Spend today", money(spent, currency), "by each campaign's own day"),
    tile(
      "Impressions today",
      count(impressions),
      impressions > 0 && `at ${cpm(spent, impressions, currency)} CPM`,
    ),
    tile(
      "Clicks today",
      count(clicks),
      impressions > 0 && `${smallPercent(clicks / impressions)} of impressions`,
    ),
  ];
}

function emptyState() {
  const how = "Give one a budget, dates and a creative, and it starts to bid.";
  return [el("h2", "No campaigns yet"), el("p.admin-only", how)];
}

export function overviewView() {
  const choice = { filter: "All", sort: "Status", direction: 1, page: 0 };
  const choose = (changes) => {
    Object.assign(choice, { page: 0 }, changes);
    draw(latest);
  };
  let latest = null;
  let rowNodes = new Map();

  const [summary, tiles, problem] = [el("p.muted"), el("dl.tiles"), el("div.stack")];
  const search = el("input", {
    type: "search",
    placeholder: "Find a campaign",
    "aria-label": "Find a campaign",
    oninput: () => choose({}),
  });
  const chips = Object.keys(FILTERS).map((filter) =>
    el("button.chip", { type: "button", onclick: () => choose({ filter }) }),
  );
  const headings = Object.keys(SORT_KEYS).map((sort, index) => {
    const onclick = () => choose({ sort, direction: sort === choice.sort ? -choice.direction : 1 });
    return el(cellOf("th", index), { scope: "col" }, el("button.plain", { type: "button", onclick }, sort));
  });
  const body = el("tbody");
  const table = el("table.campaigns", el("thead", el("tr", headings)), body);
  const nothing = el("div.placeholder");
  const range = el("span.muted");
  const [previous, next] = [
    ["Previous", -1],
    ["Next", 1],
  ].map(([label, step]) =>
    el("button", { type: "button", onclick: () => choose({ page: choice.page + step }) }, label),
  );
  const tools = el("div.tools", el("div.chips", { role: "group", "aria-label": "Show" }, chips), search);
  const key = el(
    "span.muted.key",
    "The bar is the budget spent; its tick is the plan for now. Gaps are shares of the budget. Impressions, CPM and clicks are today's.",
  );
  const pager = el("div.pager", key, range, previous, next);
  const heading = el("h1", { tabindex: -1 }, "Campaigns");
  const node = el(
    "div.page",
    el(
      "div.title",
      el("div", heading, summary),
      el("a.button.primary.admin-only", { href: "#view=new" }, "New campaign"),
    ),
    problem,
    tiles,
    tools,
    el("div.card.flush", table, nothing),
    pager,
  );

  function drawControls(rows, currency) {
    const running = rows.filter(FILTERS.All);
    const total = (name) => running.reduce((sum, row) => sum + row[name], 0);
    const budget = total("budget");
    fill(
      summary,
      budget > 0 && `${money(total("spent"), currency, budget)} spent of ${money(budget, currency)}`,
    );
    Object.entries(FILTERS).forEach(([label, takes], index) => {
      const size = rows.filter(takes).length;
      const isUrgent = label === "Need attention" && size > 0;
      fill(chips[index], `${label} `, el(isUrgent ? "b.stopped" : "b", count(size)));
      chips[index].hidden = index > 1 && !size && label !== choice.filter;
      chips[index].setAttribute("aria-pressed", label === choice.filter);
    });
    Object.keys(SORT_KEYS).forEach((sort, index) => {
      const order = choice.direction > 0 !== LARGEST_FIRST.includes(sort) ? "ascending" : "descending";
      headings[index].setAttribute("aria-sort", sort === choice.sort ? order : "none");
    });
  }

  function drawRows(shown, content) {
    rowNodes = new Map(shown.map((row) => [row.id, rowNodes.get(row.id) ?? makeRow(row.id)]));
    for (const row of shown) drawRow(rowNodes.get(row.id), row, content);
    const nodes = [...rowNodes.values()];
    if (nodes.length !== body.children.length || nodes.some((row, index) => row !== body.children[index])) {
      const focused = document.activeElement;
      body.replaceChildren(...nodes);
      if (body.contains(focused)) focused.focus({ preventScroll: true });
    }
  }

  function draw(content) {
    latest = content;
    const today = new Map(Object.entries(content.today ?? {}));
    const rows = content.campaigns.map((row) => ({ ...row, today: today.get(row.id) }));
    const wanted = search.value.trim().normalize().toLowerCase();
    const sortKey = SORT_KEYS[choice.sort];
    const found = rows
      .filter((row) => FILTERS[choice.filter](row) && row.id.toLowerCase().includes(wanted))
      .sort((a, b) => choice.direction * (sortKey(a) - sortKey(b) || byName(a.id, b.id)));
    const lastPage = Math.max(Math.ceil(found.length / PAGE_ROWS) - 1, 0);
    choice.page = Math.min(Math.max(choice.page, 0), lastPage);
    const first = choice.page * PAGE_ROWS;
    const shown = found.slice(first, first + PAGE_ROWS);

    const files = (content.file_warnings ?? []).map((text) => notice("warning", "Old file.", `${text}.`));
    fill(problem, unavailableNotice(content.unavailable), files);
    problem.hidden = !problem.firstChild;
    drawControls(rows, content.currency);
    drawRows(shown, content);
    fill(tiles, tilesOf(rows, content.currency));
    tools.hidden = tiles.hidden = !rows.length;
    table.hidden = pager.hidden = !found.length;
    nothing.hidden = found.length > 0;
    if (!rows.length) fill(nothing, emptyState());
    else
      fill(
        nothing,
        !wanted && choice.filter === "Need attention" ? "None needs attention." : "None matches.",
      );
    fill(range, `${count(first + 1)}–${count(first + shown.length)} of ${count(found.length)}`);
    range.hidden = previous.hidden = next.hidden = lastPage === 0;
    // A disabled button would drop the keyboard's focus.
    previous.setAttribute("aria-disabled", choice.page === 0);
    next.setAttribute("aria-disabled", choice.page === lastPage);
    return Math.max(1000, 2.5 * rows.length);
  }

  return { node, title: "Campaigns", load: () => read("overview"), draw };
}
