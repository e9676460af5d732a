// When a campaign runs: its dates, in its own time zone, and its hours of the week.

import { valueAt } from "./draft.js";
import { el } from "./dom.js";
import { addButton, change, field, grid, labelled, removeButton, select, slot, textBox } from "./fields.js";
import { isoInstant, wallClock } from "./format.js";

const DAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"].map((name) => [
  name.slice(0, 3).toLowerCase(),
  name,
]);
const HOURS = Array.from({ length: 25 }, (_, hour) => [hour, `${String(hour).padStart(2, "0")}:00`]);
const RULE = /^(?:([a-z]{3})(?:-([a-z]{3}))?)?\s*(?:(\d\d?)(?::00)?-(\d\d?)(?::00)?)?$/;
const HAS_OFFSET = /(Z|[+-]\d\d:\d\d)$/;

/** A typed date is sent with no offset, and the service reads it in the campaign's zone. */
function dateField(form, key) {
  const show = (text) =>
    HAS_OFFSET.test(text) ? wallClock(Date.parse(text) / 1000, form.draft.time_zone) : text;
  return labelled(form, [key], textBox(form, [key], { type: "datetime-local", show }));
}

function hoursRow(form, index) {
  const path = ["hours", index];
  const [, first, last, opens, closes] = RULE.exec(valueAt(form.draft, path).trim().toLowerCase()) ?? [];
  const parts = [first ?? "mon", last ?? first ?? "sun", Number(opens ?? 0), Number(closes ?? 24)];
  const part = (at, choices, label) => {
    const set = (value) => {
      parts[at] = value;
      change(form, path, `${parts[0]}-${parts[1]} ${parts[2]}-${parts[3]}`);
    };
    return select(choices, parts[at], set, { "aria-label": label });
  };
  const days = [part(0, DAYS, "First day"), "to", part(1, DAYS, "Last day")];
  const times = [part(2, HOURS.slice(0, -1), "From"), "to", part(3, HOURS, "Until")];
  const name = `Hours ${index + 1}`;
  return el(
    "div.wide",
    { role: "group", "aria-label": name },
    el("div.hours", el("span", days), el("span", times), removeButton(form, path, name)),
    slot(form, path, days[0], name),
  );
}

export function flightFields(form, { properties }) {
  const { draft, byLength } = form;
  const kinds = [
    [false, "Between two dates"],
    [true, form.isNew ? "From now, for a length of time" : "From its start, for a length of time"],
  ];
  const kind = select(kinds, byLength, (chosen) => {
    for (const key of ["start", "end", "duration"]) delete draft[key];
    const [startS, endS] = form.flightS;
    const dates = { start: isoInstant(startS), end: isoInstant(endS) };
    Object.assign(draft, chosen ? { duration: Math.round(endS - startS) } : dates);
    form.byLength = chosen;
    form.changed(["runs"]);
    form.redraw(["runs"]);
  });
  const zones = [...new Set(["UTC", draft.time_zone ?? "UTC", ...Intl.supportedValuesOf("timeZone")])];
  const zone = select(
    zones.map((name) => [name, name.replaceAll("_", " ")]),
    draft.time_zone,
    (name) => {
      change(form, ["time_zone"], name);
      form.redraw(["time_zone"]);
    },
  );
  const hours = draft.hours ?? [];
  return grid(
    labelled(form, ["runs"], kind),
    labelled(form, ["time_zone"], zone),
    byLength
      ? field(form, ["duration"], properties.duration)
      : ["start", "end"].map((key) => dateField(form, key)),
    el("p.hint.wide", hours.length ? "It bids only in these hours:" : "It bids at all hours of the week."),
    hours.map((_, index) => hoursRow(form, index)),
    addButton(form, ["hours"], hours.length ? "Add more hours" : "Limit the hours", () => "mon-fri 9-17"),
  );
}
