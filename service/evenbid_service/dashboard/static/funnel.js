// From requests to wins, with every reason for no bid in between.

import { address, bar, el, prose } from "./dom.js";
import { count, percent } from "./format.js";
import { GATHERING, change } from "./history.js";

const NO_BIDS_FOR = "no_bids/";
const LOST_TO = "lost_to/";
const OTHERS = "(other)";
const BIDS_BY = "bids/";
const ADVISED_SHARE = 0.01;
const POLICIES = {
  table: "the solved table",
  fluid: "the even-spend formula",
  feedback: "feedback pacing",
  objective: "the goal's table",
};

/** The counts over the period. The whole flight's begin at zero, but for the service's requests. */
function countsOf(readings, { span, latest, status }) {
  const [first, last] = [readings[0] ?? latest, readings.at(-1) ?? latest];
  if (!last) return null;
  const from = span === "flight" ? { requests: first.requests - first.auctions } : first;
  const counts = Object.fromEntries(Object.keys(last).map((name) => [name, change(from, last, name)]));
  if (span === "flight" && status.state === "ended") {
    Object.assign(counts, { wins: status.wins, conversions: status.conversions });
  }
  return counts;
}

function under(counts, prefix) {
  return Object.entries(counts)
    .filter(([name, size]) => name.startsWith(prefix) && size > 0)
    .map(([name, size]) => [name.slice(prefix.length), size])
    .sort((a, b) => b[1] - a[1]);
}

export function funnel(readings, detail) {
  const counts = countsOf(readings, detail);
  if (!counts) return el("p.muted", GATHERING);
  if (!counts.requests && !counts.auctions) return el("p.muted", "No bid requests in this period.");
  const top = Math.max(counts.requests, counts.auctions);
  const step = (kind, label, size, of, note) =>
    el(
      `li.${kind}`,
      el("span.label", label),
      el("span.size", count(size)),
      el("span.share.muted", of > 0 && percent(size / of)),
      bar(size / (kind === "lost" ? counts.auctions : top)),
      note && el("span.note.muted", note),
    );
  const reasons = under(counts, NO_BIDS_FOR).map(([reason, size]) => {
    const words = detail.reasons[reason] ?? { title: reason, advice: "" };
    return step(
      "lost",
      words.title,
      size,
      counts.auctions,
      size >= ADVISED_SHARE * counts.auctions && prose(words.advice),
    );
  });
  const policies = under(counts, BIDS_BY).map(
    ([policy, size]) => `${POLICIES[policy] ?? policy} (${percent(size / counts.bids)})`,
  );
  return el(
    "ol.funnel",
    step("stage", "Requests to the service", counts.requests),
    step("stage", "Auctions that it matched", counts.auctions, top),
    reasons,
    step(
      "stage",
      "Bids",
      counts.bids,
      counts.auctions,
      policies.length > 0 && `Priced by ${policies.join(", ")}.`,
    ),
    step("stage", "Wins", counts.wins, counts.bids),
    counts.conversions > 0 && step("stage", "Conversions", counts.conversions, counts.wins),
  );
}

/** Which of the account's other campaigns were sent in its place. */
export function rivals(readings, detail) {
  const counts = countsOf(readings, detail);
  const losses = counts ? under(counts, LOST_TO) : [];
  if (!losses.length) return [];
  const rows = losses.map(([id, size]) =>
    el(
      "li.lost",
      id === OTHERS
        ? el("span", "Other campaigns")
        : el("a", { href: address({ campaign: id }) }, el("bdi", id)),
      el("span.size", count(size)),
      el("span.share.muted", percent(Math.min(size / counts.auctions, 1))),
      bar(size / counts.auctions),
    ),
  );
  const note =
    "Only one of your bids for a slot is sent. These took about this many of the auctions that it matched. " +
    "That does no harm while it keeps to its plan.";
  return [el("h2", "Auctions lost to your other campaigns"), el("p.hint", note), el("ol.funnel", rows)];
}
