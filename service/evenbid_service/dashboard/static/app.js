// Chooses the view from the address, keeps it up to date, and says when it is not.

import { Failure, hasToken, setToken } from "./api.js";
import { campaignView } from "./campaign.js";
import { address, el, fill, placeholder, prose } from "./dom.js";
import { editorView } from "./editor.js";
import { explainView } from "./explain.js";
import { duration, instant } from "./format.js";
import { overviewView } from "./overview.js";
import { reportsView } from "./reports.js";

const RETRY_MS = 2000;

const [main, banner, connection, signOut] = ["view", "banner", "connection", "sign-out"].map((id) =>
  document.getElementById(id),
);
let current = null;
let overview = null;
let news = "";

function showConnection(state, label, ...explanation) {
  document.body.dataset.connection = state;
  fill(connection, label);
  fill(banner, explanation);
  banner.hidden = !explanation.length;
}

function show(node, title) {
  document.title = `${title} · evenbid`;
  main.replaceChildren(node);
  (node.querySelector("[autofocus]") ?? node.querySelector("h1"))?.focus({ preventScroll: true });
}

function askForToken(problem) {
  current = overview = null;
  setToken("");
  signOut.hidden = true;
  delete document.body.dataset.role;
  showConnection("", "");
  const input = el("input", {
    id: "token",
    type: "password",
    autocomplete: "off",
    required: true,
    autofocus: true,
  });
  const submit = (event) => {
    event.preventDefault();
    setToken(input.value);
    route();
  };
  const help =
    "The admin token is `EVENBID_ADMIN_TOKEN`, or else the file `admin-token` in the service's state folder. " +
    "The viewer token, `EVENBID_VIEWER_TOKEN`, shows everything and changes nothing.";
  const form = el(
    "form.card.sign-in",
    { onsubmit: submit },
    el("h1", "Sign in"),
    el("label", { for: "token" }, "Admin or viewer token"),
    input,
    problem && el("p.problem", { role: "alert" }, problem),
    el("p.muted", prose(help)),
    el("button.primary", "Open the dashboard"),
  );
  show(form, "Sign in");
}

function showFailure(error, page) {
  const since = page.updatedS ? `The figures below are from ${instant(page.updatedS, true)}. ` : "";
  if (error.status === 503) {
    const heading = el("strong", "The ledger is unavailable, so bidding has stopped: ");
    showConnection("lost", "Ledger down", heading, `${error.message}. ${since}Trying again…`);
  } else {
    showConnection(
      "lost",
      "Disconnected",
      el("strong", "Disconnected: "),
      `${error.message}. ${since}Trying again…`,
    );
  }
  if (!page.updatedS)
    show(placeholder("No figures yet", "They appear when the service can give them."), "Waiting");
}

async function update(page) {
  const turn = ++page.turn;
  const isWanted = () => page === current && turn === page.turn;
  let waitMs = RETRY_MS;
  try {
    const { content, role, staleS } = await page.view.load();
    if (!isWanted()) return;
    document.body.dataset.role = role;
    if (!page.updatedS) show(page.view.node, page.view.title);
    page.updatedS = Date.now() / 1000;
    waitMs = page.view.draw(content, role);
    if (!staleS) showConnection("live", "Live");
    else {
      const heading = el("strong", `Request and bid counts are ${duration(staleS)} old. `);
      const cause =
        "Spend is current, but a campaign that has just stopped bidding may not be flagged. The keeper " +
        "process, which gathers the counts, has stopped or is short of CPU; see the log.";
      showConnection("stale", "Out of date", heading, cause);
    }
  } catch (error) {
    if (!(error instanceof Failure)) reportError(error);
    if (!isWanted()) return;
    if (error.status === 401) return askForToken("The service refused that token.");
    if (error.status === 404) {
      showConnection("live", "Live");
      const back = el("a", { href: "#" }, "See all campaigns");
      return show(placeholder("There is no such campaign", back), "Not found");
    }
    showFailure(error, page);
  }
  setTimeout(() => isWanted() && !document.hidden && update(page), waitMs);
}

/** Go to another view, which opens with a word on what was just done. */
function leave(hash, text) {
  news = text;
  location.hash = hash;
}

function viewAt(parts, refresh) {
  const [view, id] = [parts.get("view"), parts.get("campaign")];
  if (view === "reports") return reportsView(parts, refresh);
  if (view === "explain") return explainView(id);
  if (view === "new" || (id && (view === "edit" || view === "copy"))) return editorView(view, id, leave);
  return id ? campaignView(id, view, news, refresh) : (overview ??= overviewView());
}

const mayLeave = () => !current?.view.isDirty?.() || confirm("Leave without saving your edits?");

function route() {
  if (!mayLeave()) return history.replaceState(null, "", current.hash);
  // A token may hold a plus sign, which URLSearchParams would take for a space.
  const parts = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
  if (parts.has("token")) {
    setToken(parts.get("token"));
    parts.delete("token");
    history.replaceState(
      null,
      "",
      location.pathname + (parts.size ? address(Object.fromEntries(parts)) : ""),
    );
  }
  current?.view.close?.();
  if (!hasToken()) return askForToken();
  signOut.hidden = false;
  const section = ["reports", "explain"].includes(parts.get("view")) ? `#view=${parts.get("view")}` : "#";
  for (const link of document.querySelectorAll(".top nav a"))
    link.setAttribute("aria-current", link.getAttribute("href") === section ? "page" : "false");
  const refresh = () => page === current && update(page);
  const page = { view: viewAt(parts, refresh), hash: location.hash, turn: 0, updatedS: 0 };
  [current, news] = [page, ""];
  showConnection("", "Connecting…");
  main.replaceChildren(el("p.placeholder", "Loading…"));
  update(page);
}

signOut.addEventListener("click", () => {
  if (!mayLeave()) return;
  current?.view.close?.();
  askForToken();
});
addEventListener("beforeunload", (event) => current?.view.isDirty?.() && event.preventDefault());
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", () => current && !document.hidden && update(current));
route();
