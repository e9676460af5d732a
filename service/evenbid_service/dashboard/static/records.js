// A campaign's tabs that change only when it is edited: its creatives, and the history of its changes.

import { getCampaign, getHistory, read } from "./api.js";
import { shown } from "./differences.js";
import { address, el } from "./dom.js";
import { count, instant } from "./format.js";
import { valueName, wordsFor } from "./labels.js";
import { preview } from "./preview.js";

const BY = { file: "in the configuration file", api: "here or through the API" };

/** `get` is asked again, and `content` drawn again, only when the campaign has a new version. */
function tabOf(id, node, get, content) {
  let [version, latest, drawn] = [null, null, null];
  async function load() {
    const detail = await read("campaign", { id });
    if (detail.content.version !== version) [latest, version] = [await get(id), detail.content.version];
    return detail;
  }
  function draw({ status }) {
    if (drawn !== latest) node.replaceChildren(...content(latest, status.currency));
    drawn = latest;
  }
  return { node, load, draw };
}

function creativeCard(creative) {
  const { id, format, width, height, adomain, landing_url: landingUrl } = creative;
  const facts = [valueName(format), width && `${width} × ${height}`, ...adomain].filter(Boolean);
  return el(
    "section.card.stack",
    el("div", el("h2", el("bdi", id)), el("p.hint", facts.join(" · "))),
    preview(creative).node,
    landingUrl && el("p.hint", "A click leads to ", el("bdi", landingUrl)),
  );
}

export function creativesTab(id) {
  const add = el("a.admin-only", { href: address({ view: "edit", campaign: id }) }, "Add one");
  const none = el("div.card.wide", el("div.placeholder", el("h2", "No creatives yet"), add));
  return tabOf(id, el("div.gallery"), getCampaign, ({ definition: { creative = [] } }) =>
    creative.length ? creative.map(creativeCard) : [none],
  );
}

/** "creative[banner].markup" reads as "Creative “banner” › Markup". */
function fieldLine({ field, from, to }, currency, isFirst) {
  const steps = [...field.matchAll(/(\w+)(?:\[(.*?)\](?=\.|$))?/g)].filter(([, key]) => key !== "match");
  const names = steps.map(
    ([, key, id]) => wordsFor(key, currency).label + (id === undefined ? "" : ` “${id}”`),
  );
  const [, key, id] = steps.at(-1) ?? [];
  const isWhole = id !== undefined && (from === null || to === null);
  const change = isWhole
    ? el("b", to === null ? "removed" : "added")
    : [...(isFirst ? [] : [el("span.muted", shown(from, key)), " → "]), el("b", shown(to, key))];
  return el("li", el("bdi", names.join(" › ")), ": ", change);
}

function changeRow({ at, by, action, fields, more_fields: more }, currency) {
  const lines = fields
    .filter(({ field }) => field !== "status")
    .map((field) => fieldLine(field, currency, action === "created"));
  return el(
    "li",
    el("time.muted", { datetime: at }, instant(Date.parse(at) / 1000, true)),
    el(
      "div",
      el("p", el("b", valueName(action)), ` ${BY[by] ?? by}`),
      el("ul.differences", lines, more > 0 && el("li", `and ${count(more)} more`)),
    ),
  );
}

export function changesTab(id) {
  return tabOf(id, el("section.card"), getHistory, ({ changes }, currency) => [
    changes.length
      ? el(
          "ol.changes",
          changes.map((change) => changeRow(change, currency)),
        )
      : el("p.placeholder", "No change has been recorded."),
  ]);
}
