// Paste a bid request, and see what each campaign would do with it.

import { ask, read } from "./api.js";
import { address, el, fill, notice, prose } from "./dom.js";
import { count, exactMoney } from "./format.js";
import { valueName } from "./labels.js";

const POLL_MS = 10_000;
const EXAMPLE = {
  id: "example",
  at: 2,
  imp: [{ id: "1", banner: { w: 300, h: 250 }, bidfloor: 0.1 }],
  site: { domain: "news.example" },
  device: { devicetype: 2, geo: { country: "USA" } },
};

function verdictRow({ campaign, source, creative, bid, reason, rule }, reasons) {
  const terms = bid && [
    `creative ${creative}`,
    valueName(bid.auction).toLowerCase(),
    bid.deal && `deal ${bid.deal}`,
  ];
  const why = bid
    ? terms.filter(Boolean).join(" · ")
    : [rule?.replace(" (try --at)", ""), creative && `creative ${creative}`].filter(Boolean).join(" · ");
  return el(
    "tr",
    el(
      "th",
      { scope: "row" },
      el("a", { href: address({ campaign }) }, el("bdi", campaign)),
      el("bdi.muted.under-name", source),
    ),
    el(
      "td",
      bid
        ? el("span.pill.good", `Bids ${exactMoney(Number(bid.price.toPrecision(4)), bid.currency)} CPM`)
        : el("span.pill.note", reasons[reason] ?? reason),
    ),
    el("td", el("bdi", why)),
  );
}

function impressionCard({ id, campaigns, more }, reasons) {
  const head = el(
    "tr",
    ["Campaign and source", "Answer", "Why"].map((name) => el("th", { scope: "col" }, name)),
  );
  const rows = campaigns.map((verdict) => verdictRow(verdict, reasons));
  return el(
    "section.card.stack",
    el("h2", "Impression ", el("bdi", id)),
    rows.length
      ? el("table.listing.verdicts", el("thead", head), el("tbody", rows))
      : el("p.muted", "There is no campaign to ask."),
    more > 0 && el("p.hint", `${count(more)} more are not shown. Choose a campaign to see its answer.`),
  );
}

export function explainView(campaignId) {
  let turn = 0;
  const request = el("textarea.code", {
    id: "request",
    rows: 14,
    spellcheck: "false",
    required: true,
    "aria-describedby": "refusal",
  });
  const [exchange, campaign] = [el("select", { id: "exchange" }), el("select", { id: "campaign" })];
  const refusal = el("p.problem", { id: "refusal", role: "alert" });
  const intro =
    "The answer appears here. It comes from the same code that bids, on the campaigns as they stand now.";
  const answer = el("div.stack", { "aria-live": "polite" }, el("p.card.muted", intro));

  async function onsubmit(event) {
    event.preventDefault();
    const asked = ++turn;
    try {
      const found = await ask(
        "explain",
        { exchange: exchange.value, campaign: campaign.value },
        request.value,
      );
      if (asked !== turn) return;
      fill(refusal);
      const test = found.test && notice("note", "This is a test request,", "so a win would not be charged.");
      fill(
        answer,
        test,
        found.impressions.map((impression) => impressionCard(impression, found.reasons)),
      );
    } catch (error) {
      if (asked !== turn) return;
      fill(refusal, prose(`No answer: ${error.message}.`));
      fill(answer);
    }
  }

  const useExample = () => (request.value = JSON.stringify(EXAMPLE, null, 2));
  const form = el(
    "form.card.stack",
    { onsubmit },
    el("div.field", el("label", { for: "request" }, "Bid request, in OpenRTB JSON"), request, refusal),
    el(
      "div.fields",
      el("div.field", el("label", { for: "exchange" }, "Sent by"), exchange),
      el("div.field", el("label", { for: "campaign" }, "Show"), campaign),
    ),
    el(
      "div.buttons",
      el("button.primary", "Explain"),
      el("button", { type: "button", onclick: useExample }, "Use an example"),
    ),
  );
  const heading = el(
    "div",
    el("h1", { tabindex: -1 }, "Explain a request"),
    el("p.muted", "Nothing is bid, held or counted."),
  );
  const node = el("div.page", heading, el("div.explain", form, answer));

  function draw(setup) {
    fill(
      exchange,
      setup.exchanges.map((id) => el("option", { value: id }, id)),
    );
    const options = setup.campaigns.map(({ id }) =>
      el("option", { value: id, selected: id === campaignId }, id),
    );
    const chosen = campaign.options.length ? campaign.value : campaignId;
    fill(campaign, el("option", { value: "" }, "All campaigns"), options);
    campaign.value = setup.campaigns.some(({ id }) => id === chosen) ? chosen : "";
    return POLL_MS;
  }
  return { node, title: "Explain a request", load: () => read("setup"), draw };
}
