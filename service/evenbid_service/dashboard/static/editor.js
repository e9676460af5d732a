// Create, copy or edit a campaign. The service checks each edit, and a save never overwrites another's.

import { ask, changeCampaign, createCampaign, getCampaign, read } from "./api.js";
import { creativeFields } from "./creative-fields.js";
import { differences } from "./differences.js";
import { address, el, fill, notice, placeholder, prose } from "./dom.js";
import { changedKeys, clone, merge, same } from "./draft.js";
import { fields, grid, more, slotKey } from "./fields.js";
import { flightFields } from "./flight-fields.js";
import { forecastPanel } from "./forecast.js";
import { addDays, isoInstant, wallClock } from "./format.js";
import { sentence } from "./labels.js";
import { reveal, showProblems } from "./problems.js";
import { sourceFields } from "./source-fields.js";

const QUIET_MS = 400;
const POLL_MS = 10_000;
const NEW_FLIGHT_DAYS = 14;
const BASICS = ["id", "budget", "max_bid", "daily_cap"];
const CAPS = ["max_cpm", "max_cpa", "frequency_cap"];
const WITH_A_FREQUENCY_CAP = ["without_user_id", "audience"];
const PLACED = [
  ...BASICS,
  ...CAPS,
  ...WITH_A_FREQUENCY_CAP,
  "start",
  "end",
  "duration",
  "time_zone",
  "hours",
  "source",
  "creative",
];

/** The draft to begin with, and the start and end that its dates fall back on. */
function opening(mode, stored, nowS) {
  const zone = stored?.definition.time_zone ?? Intl.DateTimeFormat().resolvedOptions().timeZone;
  if (!stored) {
    const start = isoInstant(nowS);
    const end = `${addDays(wallClock(nowS, zone).slice(0, 10), NEW_FLIGHT_DAYS)}T00:00`;
    return [
      { start, end, time_zone: zone, source: [{ id: "default" }] },
      [nowS, nowS + NEW_FLIGHT_DAYS * 86400],
    ];
  }
  const draft = clone(stored.definition);
  let flightS = [stored.start, stored.end].map((text) => Date.parse(text) / 1000);
  if (mode === "copy") {
    draft.id = `${draft.id.slice(0, 59).trim()}-copy`;
    if (flightS[0] < nowS) {
      flightS = [nowS, nowS + Math.max(flightS[1] - flightS[0], 60)];
      if (draft.start) [draft.start, draft.end] = flightS.map(isoInstant);
    }
  }
  return [draft, flightS];
}

const section = (title, hint, ...content) =>
  el("section.card.stack", el("div", el("h2", title), hint && el("p.hint", hint)), ...content);

function sections(form, schema) {
  const some = (choice) => grid(fields(form, [], schema, choice));
  const name = {
    label: "Campaign name",
    hint: "Its spend is kept under this name, which can't change later.",
    wide: true,
  };
  return [
    section(
      form.isNew ? "Name and budget" : "Budget",
      "",
      el("div.thirds", some({ only: BASICS.slice(form.isNew ? 0 : 1), words: { id: name } })),
    ),
    section("Dates and hours", "", flightFields(form, schema)),
    section(
      "Targeting",
      "An auction must meet every rule that is filled in, by any one of its entries.",
      sourceFields(form, schema),
    ),
    section(
      "Creatives",
      "It bids on an exchange's slot only with a creative that fits.",
      creativeFields(form, schema),
    ),
    section(
      "Caps",
      "All are optional.",
      some({ only: form.draft.frequency_cap?.length ? [...CAPS, ...WITH_A_FREQUENCY_CAP] : CAPS }),
    ),
    el("section.card", more(form, [], "Advanced settings", some({ except: PLACED }))),
  ];
}

function editor(mode, stored, setup, schema, leave) {
  const isNew = mode !== "edit";
  const [draft, flightS] = opening(mode, stored, 60 * Math.floor(setup.now_s / 60));
  let [untouched, errors, turn, timer] = [clone(draft), [], 0, null];
  let [isSubmitted, isBusy, isSaved] = [false, false, false];
  const query = isNew ? {} : { id: stored.id };
  const keys = () => (isNew ? form.draft : changedKeys(stored.definition, form.draft));
  const forecast = forecastPanel(query, setup.currency);
  const [body, warnings, summary] = [el("div.stack"), el("div.stack"), el("div.stack")];
  const outcome = el("div.stack", { role: "alert", tabindex: -1 });
  const form = {
    draft,
    flightS,
    isNew,
    byLength: "duration" in draft,
    currency: setup.currency,
    exchanges: setup.exchanges,
    definitions: schema.$defs,
    slots: new Map(),
    opened: new Set(),
    touched: new Set(),
    changed(path) {
      form.touched.add(slotKey(path));
      turn++;
      clearTimeout(timer);
      timer = setTimeout(check, QUIET_MS);
    },
    redraw(focusPath) {
      form.slots.clear();
      body.replaceChildren(...sections(form, schema));
      drawProblems();
      const control = focusPath && form.slots.get(slotKey(focusPath))?.control;
      if (control) reveal(control);
    },
  };

  function drawProblems() {
    const problems = showProblems(form, errors, isSubmitted);
    const list = el(
      "ul",
      problems.map((problem) => problem.node),
    );
    summary.replaceChildren(
      ...(isSubmitted && problems.length
        ? [el("div.notice.stopped", el("strong", "Fix these to save"), list)]
        : []),
    );
    return problems;
  }

  const errorsOf = (error) =>
    error.errors.length
      ? error.errors
      : [{ path: error.status === 409 ? ["id"] : [], message: error.message }];

  async function check() {
    const [asked, { id, ...priced }] = [turn, keys()];
    forecast.update(priced);
    let found = { errors: [], warnings: [] };
    try {
      Object.assign(found, await ask("check", query, JSON.stringify(keys())));
    } catch (error) {
      if (![409, 413, 422].includes(error.status)) return;
      found.errors = errorsOf(error);
    }
    if (asked !== turn) return;
    errors = found.errors;
    drawProblems();
    fill(
      warnings,
      found.warnings.map((text) => el("p.notice.warning", prose(`${sentence(text)}.`))),
    );
  }

  /** Someone saved first. Their changes come into the form, and nothing is saved until this user has seen them. */
  async function takeInTheirs() {
    const [base, clashes] = [stored, []];
    stored = await getCampaign(stored.id);
    const mine = form.draft;
    const adopt = (merged) => {
      Object.assign(form, { draft: merged, byLength: "duration" in merged });
      form.redraw();
      form.changed([]);
    };
    const theirWay = merge(base.definition, clone(stored.definition), clone(mine), []);
    adopt(merge(base.definition, mine, stored.definition, clashes));
    untouched = clone(stored.definition);
    const clashesAt = (path) =>
      clashes.some((clash) => clash.every((step, at) => (path[at] ?? step) === step));
    const note = (path) => clashesAt(path) && el("strong", " You changed this too.");
    const useTheirs = () => {
      adopt(theirWay);
      fill(
        outcome,
        notice("note", "Their values are in the form.", "Your other edits are kept, and are not saved yet."),
      );
      outcome.focus();
    };
    const stateOf = ({ state, definition }) => ({ ...definition, status: state });
    const next = clashes.length
      ? "Where you both changed a value, the form shows yours, and saving again replaces theirs."
      : "The form now has their changes and yours. Save again to keep both.";
    outcome.replaceChildren(
      el(
        "div.notice.warning.stack",
        el("strong", "Not saved: someone else changed this campaign while you were editing."),
        differences(stateOf(base), stateOf(stored), setup.currency, note),
        el("p", next),
        clashes.length > 0 &&
          el("div", el("button", { type: "button", onclick: useTheirs }, "Use their values")),
      ),
    );
    reveal(outcome);
  }

  async function save() {
    try {
      const saved = await (isNew
        ? createCampaign(keys())
        : changeCampaign(stored.id, keys(), stored.version));
      isSaved = true;
      leave(address({ campaign: saved.id }), isNew ? "Created." : "Saved.");
    } catch (error) {
      if (error.status === 412) return takeInTheirs();
      if (error.status !== 422 && !(isNew && error.status === 409)) throw error;
      [errors, isSubmitted] = [errorsOf(error), true];
      const first = drawProblems().find(({ control }) => control);
      fill(outcome, !first && notice("stopped", "Not saved:", `${errors[0].message}.`));
      reveal(first?.control ?? outcome);
    }
  }

  async function onsubmit(event) {
    event.preventDefault();
    if (isBusy) return;
    isBusy = true;
    try {
      await save();
    } catch (error) {
      const isUnsure = error.status === 0 || error.status === 503;
      const text = isUnsure ? " Your edits are still here, and it is safe to save again." : "";
      fill(
        outcome,
        notice("stopped", isUnsure ? "Not confirmed:" : "Not saved:", `${error.message}.${text}`),
      );
      reveal(outcome);
    }
    isBusy = false;
  }

  // Enter in a field must not start spending a budget that is half filled in.
  const onkeydown = (event) =>
    event.key === "Enter" && event.target.matches("input, select") && event.preventDefault();
  const buttons = el(
    "div.card.saving",
    el(
      "div.buttons",
      el("button.primary", isNew ? "Create campaign" : "Save changes"),
      el("a.button", { href: address({ campaign: stored?.id }) }, "Cancel"),
    ),
    el(
      "p.hint",
      isNew ? "It bids from its start, with no further step." : "Changes take effect at once. Spend is kept.",
    ),
  );
  const node = el(
    "form.editor",
    { novalidate: true, onsubmit, onkeydown },
    el("div.stack", outcome, body),
    el("aside.stack", el("div.stack.outlook", summary, forecast.node, warnings), buttons),
  );
  form.redraw();
  timer = setTimeout(check);
  return { node, isDirty: () => !isSaved && !same(untouched, form.draft), close: () => clearTimeout(timer) };
}

export function editorView(mode, id, leave) {
  let [loaded, opened] = [null, null];
  const title = { new: "New campaign", copy: `Copy ${id}`, edit: `Edit ${id}` }[mode];
  const back = el("a.back", { href: address({ campaign: id }) }, "← ", id ? el("bdi", id) : "All campaigns");
  const node = el("div.page", back, el("h1", { tabindex: -1 }, el("bdi", title)));

  async function load() {
    loaded ??= await Promise.all([mode === "new" ? null : getCampaign(id), read("schema")]);
    return read("setup");
  }

  function draw(setup, role) {
    if (role !== "admin")
      fill(node, placeholder("This token only reads", "Sign in with the admin token to change campaigns."));
    else if (!opened) {
      opened = editor(mode, loaded[0], setup, loaded[1].content, leave);
      node.append(opened.node);
    }
    return POLL_MS;
  }
  return { node, title, load, draw, isDirty: () => opened?.isDirty(), close: () => opened?.close() };
}
