// A report's rows, sorted by any column. Sellers name the sites and deals, and their text stays text.

import { address, bar, el, fill } from "./dom.js";
import { byName, count, dayName } from "./format.js";
import { MEASURES, totalOf } from "./report-figures.js";

const PAGE_ROWS = 50;

export const DIMENSIONS = {
  campaign: "Campaign",
  day: "Day",
  creative: "Creative",
  site: "Site or app",
  country: "Country",
  exchange: "Exchange",
  deal: "Deal",
  source: "Source",
};

function nameCell(dimension, value) {
  const text = el("bdi", dimension === "day" ? dayName(value) : value || "(none)");
  return el(
    "th",
    { scope: "row" },
    dimension === "campaign" ? el("a", { href: address({ campaign: value }) }, text) : text,
  );
}

export function reportTable() {
  let [latest, sort, direction, limit] = [[[], []], "spent", -1, PAGE_ROWS];
  const [head, body, foot] = [el("tr"), el("tbody"), el("tfoot")];
  const table = el("table.listing.report", el("thead", head), body, foot);
  const frame = el("div.scrolls", { tabindex: 0, role: "group", "aria-label": "The report's rows" }, table);
  const nothing = el("p.placeholder", "Nothing was bought in this period.");
  const showMore = () => {
    limit += 4 * PAGE_ROWS;
    draw(...latest);
  };
  const [range, next] = [el("span.muted"), el("button", { type: "button", onclick: showMore }, "Show more")];
  const pager = el("div.pager", range, next);

  function heading(name) {
    const onclick = () => {
      [sort, direction] = [name, name === sort ? -direction : name in MEASURES ? -1 : 1];
      draw(...latest);
    };
    const button = el("button.plain", { type: "button", onclick }, DIMENSIONS[name] ?? MEASURES[name].label);
    return el(name in MEASURES ? "th.number" : "th", { scope: "col" }, button);
  }

  function draw(rows, by, currency) {
    const columns = [...by, ...Object.keys(MEASURES)];
    if (by.join() !== latest[1].join()) {
      [sort, direction, limit] = by[0] === "day" ? ["day", 1, PAGE_ROWS] : ["spent", -1, PAGE_ROWS];
      head.replaceChildren(...columns.map(heading));
    }
    latest = [rows, by, currency];
    columns.forEach((name, at) =>
      head.children[at].setAttribute(
        "aria-sort",
        name !== sort ? "none" : direction > 0 ? "ascending" : "descending",
      ),
    );
    const order = (a, b) =>
      sort in MEASURES ? (a[sort] ?? -1) - (b[sort] ?? -1) : byName(a[sort] ?? "", b[sort] ?? "");
    const shown = rows.toSorted((a, b) => direction * order(a, b)).slice(0, limit);
    const top = rows.reduce((most, row) => Math.max(most, row.spent), 0);
    const cells = (row, withBar) =>
      Object.entries(MEASURES).map(([name, { text }]) =>
        el(
          "td.number",
          text(row[name], currency, top),
          withBar && name === "spent" && bar(row.spent / (top || 1)),
        ),
      );
    fill(
      body,
      shown.map((row) =>
        el(
          "tr",
          by.map((name) => nameCell(name, row[name])),
          cells(row, true),
        ),
      ),
    );
    fill(foot, el("tr", el("th", { scope: "row", colspan: by.length }, "Total"), cells(totalOf(rows))));
    fill(range, `${count(shown.length)} of ${count(rows.length)} rows. The download has them all.`);
    [frame.hidden, nothing.hidden, pager.hidden] = [
      !rows.length,
      rows.length > 0,
      shown.length === rows.length,
    ];
  }
  return { node: el("div", frame, nothing, pager), draw };
}
