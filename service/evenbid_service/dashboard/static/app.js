// Chooses the view from the address, keeps it up to date, and says when it is not.

import { Failure, hasToken, setToken } from "./api.js";
import { campaignView } from "./campaign.js";
import { el, fill, placeholder, prose } from "./dom.js";
import { duration, instant } from "./format.js";
import { overviewView } from "./overview.js";

const RETRY_MS = 2000;

const [main, banner, connection, signOut] = ["view", "banner", "connection", "sign-out"].map((id) =>
  document.getElementById(id),
);
let current = null;
let overview = null;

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
  const help = "It is `EVENBID_ADMIN_TOKEN`, or else the file `admin-token` in the service's state folder.";
  const form = el(
    "form.card.sign-in",
    { onsubmit: submit },
    el("h1", "Sign in"),
    el("label", { for: "token" }, "Admin token"),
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
    const heading = el("strong", "The ledger is unavailable, so nothing is bidding: ");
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
    const { content, staleS } = await page.view.load();
    if (!isWanted()) return;
    if (!page.updatedS) show(page.view.node, page.view.title);
    page.updatedS = Date.now() / 1000;
    waitMs = page.view.draw(content);
    if (!staleS) showConnection("live", "Live");
    else {
      const heading = el("strong", `Some figures are ${duration(staleS)} old. `);
      const cause = "The keeper process, which gathers them, has stopped or is short of CPU; see the log.";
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

function route() {
  // A token may hold a plus sign, which URLSearchParams would take for a space.
  const address = new URLSearchParams(location.hash.slice(1).replaceAll("+", "%2B"));
  const id = address.get("campaign");
  if (address.has("token")) {
    setToken(address.get("token"));
    history.replaceState(null, "", location.pathname + (id ? `#campaign=${encodeURIComponent(id)}` : ""));
  }
  current?.view.close?.();
  if (!hasToken()) return askForToken();
  signOut.hidden = false;
  const refresh = () => page === current && update(page);
  const page = { view: id ? campaignView(id, refresh) : (overview ??= overviewView()), turn: 0, updatedS: 0 };
  current = page;
  showConnection("", "Connecting…");
  main.replaceChildren(el("p.placeholder", "Loading…"));
  update(page);
}

signOut.addEventListener("click", () => {
  setToken("");
  route();
});
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", () => current && !document.hidden && update(current));
route();
