// The service's objections to a draft, each put at its field.

import { el, fill, prose } from "./dom.js";
import { valueAt } from "./draft.js";
import { slotKey } from "./fields.js";
import { sentence } from "./labels.js";

const OPENING_WORDS = 5;
const MISSING = /^(this key is missing; add it|markup is missing;.*)$/;

/** A rule over a whole table goes to a key that its message opens with, an empty one before others. */
function slotOf(form, { path, message }) {
  const words = (message.match(/[a-z_]+/g) ?? []).slice(0, OPENING_WORDS).filter((word) => word !== "id");
  const isFilled = (word) => valueAt(form.draft, [...path, word]) !== undefined;
  const named = words.toSorted((a, b) => isFilled(a) - isFilled(b)).map((word) => [...path, word]);
  const outer = path.map((_, index) => path.slice(0, path.length - index));
  return [...named, ...outer].map((each) => form.slots.get(slotKey(each))).find(Boolean);
}

const worded = (message) => (MISSING.test(message) ? "This is needed." : `${sentence(message)}.`);

export function reveal(control) {
  for (let node = control; node; node = node.parentElement) if (node.tagName === "DETAILS") node.open = true;
  control.focus({ preventScroll: true });
  control.scrollIntoView({ block: "nearest" });
}

/** Until `isSubmitted`, only fields that have been touched are marked. Gives a list for the summary. */
export function showProblems(form, errors, isSubmitted) {
  const placed = errors.map((error) => ({ slot: slotOf(form, error), text: worded(error.message) }));
  for (const slot of form.slots.values()) {
    const isTouched = isSubmitted || form.touched.has(slotKey(slot.path));
    const texts = placed.filter((each) => each.slot === slot && isTouched).map(({ text }) => text);
    fill(slot.problem, prose([...new Set(texts)].join(" ")));
    if (texts.length) slot.control.setAttribute("aria-invalid", true);
    else slot.control.removeAttribute("aria-invalid");
  }
  return placed.map(({ slot, text }) => {
    const link =
      slot && el("button.link", { type: "button", onclick: () => reveal(slot.control) }, slot.label);
    return { control: slot?.control, node: el("li", link, link && ": ", prose(text)) };
  });
}
