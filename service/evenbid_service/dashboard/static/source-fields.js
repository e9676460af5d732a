// Where a campaign bids: each source's targeting rules, and what is known of its market.

import { same, valueAt } from "./draft.js";
import { el } from "./dom.js";
import {
  addButton,
  field,
  fields,
  grid,
  more,
  removeButton,
  resolved,
  select,
  slot,
  slotKey,
} from "./fields.js";
import { wordsFor } from "./labels.js";

const ALWAYS_SHOWN = ["countries", "device_types", "domains", "blocked_domains"];
const MARKET = ["rate", "price"];

const isSet = (value, schema) => (value ?? null) !== null && !same(value, schema.default);

/** A rule shows once it is set or asked for, so the many that are not in use stay out of the way. */
function rules(form, path, schema) {
  const { properties } = resolved(form, schema);
  const isShown = (key) => {
    if (isSet(valueAt(form.draft, [...path, key]), properties[key])) form.opened.add(slotKey([...path, key]));
    return ALWAYS_SHOWN.includes(key) || form.opened.has(slotKey([...path, key]));
  };
  const keys = [...new Set([...ALWAYS_SHOWN, ...Object.keys(properties)])];
  const others = keys.filter((key) => !isShown(key)).map((key) => [key, wordsFor(key, form.currency).label]);
  others.sort(([, a], [, b]) => a.startsWith("Blocked") - b.startsWith("Blocked") || a.localeCompare(b));
  let wanted = null;
  const choice = select([[null, "Another rule…"], ...others], null, (key) => (wanted = key), {
    "aria-label": "Another rule",
  });
  const onclick = () => {
    if (!wanted) return choice.focus();
    form.opened.add(slotKey([...path, wanted]));
    form.redraw([...path, wanted]);
  };
  const words = (key) => (key.endsWith("exchanges") ? { choices: form.exchanges } : {});
  return grid(
    keys.filter(isShown).map((key) => field(form, [...path, key], properties[key], words(key))),
    others.length > 0 &&
      el("div.wide.buttons", choice, el("button.add", { type: "button", onclick }, "Add the rule")),
  );
}

function sourceCard(form, index, schema, isAlone) {
  const [path, name] = [["source", index], `Source ${index + 1}`];
  const node = el(isAlone ? "div.stack" : "div.stack.item", {
    role: "group",
    "aria-label": name,
    tabindex: -1,
  });
  const named = fields(form, path, schema, { only: ["id"], words: { id: { label: "Source name" } } });
  const known =
    "Optional. It learns the market as it bids; a first guess gives a forecast, and a better start.";
  node.append(
    ...(isAlone ? [] : [el("div.row", grid(named), removeButton(form, path, name))]),
    slot(form, path, node, name),
    rules(form, [...path, "match"], resolved(form, schema).properties.match),
    more(
      form,
      path,
      "What you know of this market",
      el("p.hint", known),
      grid(fields(form, path, schema, { only: MARKET })),
    ),
    more(
      form,
      path,
      "Values and floors",
      grid(isAlone ? named : [], fields(form, path, schema, { except: ["id", "match", ...MARKET] })),
    ),
  );
  return node;
}

/** The first of "prefix-1", "prefix-2"… that no item has. */
export function freeId(prefix, items) {
  let number = items.length + 1;
  while (items.some(({ id }) => id === `${prefix}-${number}`)) number++;
  return `${prefix}-${number}`;
}

export function sourceFields(form, { properties }) {
  const { items } = resolved(form, properties.source);
  const sources = form.draft.source;
  return el(
    "div.stack",
    sources.map((_, index) => sourceCard(form, index, items, sources.length === 1)),
    addButton(form, ["source"], "Add a source with other targeting", (list) => ({
      id: freeId("source", list),
    })),
  );
}
