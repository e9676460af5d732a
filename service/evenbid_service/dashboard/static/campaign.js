// One campaign: its name, state, concerns and actions, over the tab that is chosen.

import { actionBar } from "./actions.js";
import { deliveryTab } from "./delivery.js";
import { address, el, fill, notice, prose } from "./dom.js";
import { instant } from "./format.js";
import { sentence } from "./labels.js";
import { changesTab, creativesTab } from "./records.js";
import { flightText, isShort, statePill, urgencyName } from "./standing.js";

const TABS = [
  ["", "Delivery", deliveryTab],
  ["creatives", "Creatives", creativesTab],
  ["changes", "Changes", changesTab],
];
const TABLE_MISSING = {
  urgency: 0,
  title: "Its bids are still being worked out",
  advice:
    "Meanwhile it bids by the simpler even-spend formula. If this lasts for minutes, see the service's log.",
};

/** A fault in its own settings comes first, since it is often the cause of the rest. */
function concernsOf({ standing, warnings, table_missing: tableMissing }) {
  const concerns = [
    ...standing.concerns,
    ...(tableMissing && standing.state === "active" ? [TABLE_MISSING] : []),
  ];
  return [
    ...warnings.map((text) => notice("warning", "Check its settings.", prose(`${sentence(text)}.`))),
    ...concerns.map(({ urgency, title, advice }) => notice(urgencyName(urgency), `${title}.`, prose(advice))),
  ];
}

export function campaignView(id, view, news, refresh) {
  const [chosen, , makeTab] = TABS.find(([name]) => name === view) ?? TABS[0];
  const tab = makeTab(id, refresh);
  const actions = actionBar(id, news, () => {
    tab.forget?.();
    return refresh();
  });
  const [pill, dates, concerns] = [el("span"), el("p.muted"), el("div.stack")];
  const heading = el("div.name", el("h1", { tabindex: -1 }, el("bdi", id)), pill);
  const link = (name, label) =>
    el(
      "a",
      { href: address({ view: name, campaign: id }), "aria-current": name === chosen && "page" },
      label,
    );
  const links = [...TABS.map(([name, label]) => link(name, label)), link("reports", "Report")];
  const node = el(
    "div.page",
    el("a.back", { href: "#" }, "← All campaigns"),
    el("div.title", el("div", heading, dates), actions.buttons),
    [actions.message, concerns, el("nav.tabs", { "aria-label": "This campaign" }, links), tab.node],
  );

  function draw(detail) {
    const { standing } = detail;
    const when = (epochS) => instant(epochS, isShort(standing));
    fill(pill, statePill(standing));
    fill(
      dates,
      `${when(standing.start_s)} – ${when(standing.end_s)} · ${flightText(standing, detail.now_s)}`,
    );
    fill(concerns, concernsOf(detail));
    actions.draw(detail.status);
    tab.draw(detail);
    return isShort(standing) && standing.state === "active" ? 1000 : 2000;
  }

  return { node, title: id, load: tab.load, draw, close: tab.close };
}
