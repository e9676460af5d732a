// All campaigns, a page at a time, with those that need attention first.

import { read } from "./api.js";
import { bar, el, fill, prose } from "./dom.js";
import { count, money } from "./format.js";
import { finishText, flightText, lead, paceText, statePill, urgency, urgencyName } from "./standing.js";

const PAGE_ROWS = 50;
const STATE_ORDER = ["active", "outside_hours", "paused", "not_started", "budget_spent", "ended", "archived"];
const byName = new Intl.Collator(undefined, { numeric: true }).compare;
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
  "Projected finish": (row) => (row.projected_spent ?? row.budget) / row.budget,
  Flight: (row) => row.end_s,
};

function makeRow(id) {
  const link = el("a", { href: `#campaign=${encodeURIComponent(id)}` }, el("bdi", id));
  const cells = Object.keys(SORT_KEYS)
    .slice(1)
    .map((label) => el("td", { "data-label": label }));
  return el("tr", el("th", { scope: "row" }, link), cells);
}

function drawRow(node, row, { currency, now_s: nowS }) {
  const [, status, spent, pace, finish, flight] = node.children;
  const concern = urgency(row) || row.state === "active" ? row.concerns[0] : null;
  node.className = urgencyName(urgency(row));
  fill(status, statePill(row), concern && el(`span.concern.${urgencyName(concern.urgency)}`, concern.title));
  fill(
    spent,
    money(row.spent, currency, row.budget),
    el("span.muted", ` of ${money(row.budget, currency)}`),
    bar(row.spent / row.budget, row.target_spent / row.budget),
  );
  fill(pace, paceText(row));
  fill(finish, finishText(row));
  fill(flight, flightText(row, nowS));
}

function emptyState() {
  const how =
    "Add a `[[campaign]]` to the configuration file and send the service SIGHUP, or create one with " +
    "`POST /v1/campaigns`. It appears here by itself.";
  return [el("h2", "No campaigns yet"), el("p", prose(how)), el("a", { href: "docs" }, "Open the API")];
}

export function overviewView() {
  const choice = { filter: "All", sort: "Status", direction: 1, page: 0 };
  const choose = (changes) => {
    Object.assign(choice, { page: 0 }, changes);
    draw(latest);
  };
  let latest = null;
  let rowNodes = new Map();

  const summary = el("p.muted");
  const search = el("input", {
    type: "search",
    placeholder: "Find a campaign",
    "aria-label": "Find a campaign",
    oninput: () => choose({}),
  });
  const chips = Object.keys(FILTERS).map((filter) =>
    el("button.chip", { type: "button", onclick: () => choose({ filter }) }),
  );
  const headings = Object.keys(SORT_KEYS).map((sort) => {
    const onclick = () => choose({ sort, direction: sort === choice.sort ? -choice.direction : 1 });
    return el("th", { scope: "col" }, el("button.plain", { type: "button", onclick }, sort));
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
    "The bar is the budget spent; its tick is the plan for now. Gaps are shares of the budget.",
  );
  const pager = el("div.pager", key, range, previous, next);
  const heading = el("h1", { tabindex: -1 }, "Campaigns");
  const node = el(
    "div",
    el("div.title", heading, summary),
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
      const order = choice.direction > 0 ? "ascending" : "descending";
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
    const rows = content?.campaigns ?? [];
    const wanted = search.value.trim().normalize().toLowerCase();
    const sortKey = SORT_KEYS[choice.sort];
    const found = rows
      .filter((row) => FILTERS[choice.filter](row) && row.id.toLowerCase().includes(wanted))
      .sort((a, b) => choice.direction * (sortKey(a) - sortKey(b) || byName(a.id, b.id)));
    const lastPage = Math.max(Math.ceil(found.length / PAGE_ROWS) - 1, 0);
    choice.page = Math.min(Math.max(choice.page, 0), lastPage);
    const first = choice.page * PAGE_ROWS;
    const shown = found.slice(first, first + PAGE_ROWS);

    drawControls(rows, content?.currency);
    drawRows(shown, content);
    tools.hidden = !rows.length;
    table.hidden = pager.hidden = !found.length;
    nothing.hidden = found.length > 0;
    if (!content) fill(nothing, "The service has just started, and is gathering its first figures…");
    else if (!rows.length) fill(nothing, emptyState());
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
