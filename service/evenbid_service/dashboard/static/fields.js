// Form controls made from the service's own schema, so that every key it takes can be edited.
// `form` is `{ draft, definitions, currency, slots, changed(path), redraw(focusPath) }`.

import { parse } from "./api.js";
import { setAt, valueAt } from "./draft.js";
import { el } from "./dom.js";
import { count, shortDuration } from "./format.js";
import { valueName, wordsFor } from "./labels.js";

const NUMBER = /^-?(\d+\.?\d*|\.\d+)(e-?\d+)?$/i;
const ONE_A_LINE = /^(title|data|.*_trackers)$/;
const LONGEST_SHOWN = 2000;
let serial = 0;

export const slotKey = (path) => JSON.stringify(path);

/** A schema with its reference followed, and without its null. */
export function resolved(form, schema = {}) {
  const { $ref: reference, anyOf, ...rest } = schema;
  if (reference) return { ...resolved(form, form.definitions[reference.split("/").pop()]), ...rest };
  const kinds = anyOf?.filter((kind) => kind.type !== "null") ?? [];
  const kind = kinds.length === 1 ? kinds[0] : kinds.find(({ type }) => type === "array");
  return kind ? { ...resolved(form, kind), ...rest, isNullable: kinds.length < anyOf.length } : rest;
}

export function change(form, path, value) {
  setAt(form.draft, path, value);
  form.changed(path);
}

/** A place for the problems at and below `path`. */
export function slot(form, path, control, label) {
  const problem = el("p.problem", { id: `problem-${++serial}` });
  form.slots.set(slotKey(path), { path, control, problem, label });
  return problem;
}

/** A control with its label, hint and place for a problem. The key is shown because advice names it. */
export function labelled(form, path, control, words = {}) {
  const key = String(path.at(-1));
  const { label, hint, wide, showsKey = true } = { ...wordsFor(key, form.currency), ...words };
  const isGroup = control.tagName === "DIV";
  const problem = slot(form, path, isGroup ? control.querySelector("input, select, button") : control, label);
  control.id = `field-${serial}`;
  const help = hint && el("p.hint", { id: `hint-${serial}` }, hint);
  control.setAttribute("aria-describedby", `${problem.id} ${help ? help.id : ""}`.trim());
  const name = el(
    isGroup ? "span.label" : "label",
    { id: `label-${serial}`, for: !isGroup && control.id },
    label,
  );
  if (isGroup) Object.assign(control, { role: "group" }).setAttribute("aria-labelledby", name.id);
  const code = showsKey && key.includes("_") && el("span.key", { "aria-hidden": "true" }, key);
  if (control.type === "checkbox")
    return el("div.field.wide", el("div.tick-box", control, name), problem, help);
  return el(
    wide || isGroup ? "div.field.wide" : "div.field",
    el("div.names", name, code),
    control,
    problem,
    help,
  );
}

/** `choices` are `[value, label]`. */
export function select(choices, chosen, onchoice, attributes = {}) {
  const options = choices.map(([value, label]) => el("option", { selected: value === chosen }, label));
  const node = el(
    "select",
    { ...attributes, onchange: () => onchoice(choices[node.selectedIndex][0]) },
    options,
  );
  return node;
}

/** What can't be read is sent as typed, for the service to refuse: "1,000" is never guessed at. */
const reader = ({ type }) =>
  type === "number" || type === "integer" ? (text) => (NUMBER.test(text) ? Number(text) : text) : String;

export function textBox(form, path, { tag = "input", show = String, read = String, ...attributes } = {}) {
  const value = valueAt(form.draft, path) ?? null;
  const oninput = () => change(form, path, node.value.trim() === "" ? undefined : read(node.value.trim()));
  const node = el(tag, { autocomplete: "off", spellcheck: "false", ...attributes, oninput });
  node.value = value === null ? "" : show(value);
  return node;
}

function tickBoxes(form, path, values) {
  const chosen = () => valueAt(form.draft, path) ?? [];
  const boxes = [...new Set([...values, ...chosen()])].map((value) => {
    const onchange = ({ target }) =>
      change(form, path, target.checked ? [...chosen(), value] : chosen().filter((other) => other !== value));
    const box = el("input", { type: "checkbox", checked: chosen().includes(value), onchange });
    return el("label.choice", box, path.at(-1).endsWith("exchanges") ? value : valueName(value));
  });
  return el("div.chips", boxes);
}

function listBox(form, path, items) {
  const hasCommas = [valueAt(form.draft, path) ?? []].flat().some((item) => String(item).includes(","));
  const byLine = hasCommas || path.slice(-2).some((step) => ONE_A_LINE.test(step));
  const entries = (text) => text.split(byLine ? /\n/ : /[\n,;\t]/).map((entry) => entry.trim());
  return textBox(form, path, {
    tag: "textarea",
    rows: 1,
    show: (list) => [list].flat().join(byLine ? "\n" : ", "),
    read: (text) => entries(text).filter(Boolean).map(reader(items)),
  });
}

/** A browser takes seconds to lay out a very long list, so that waits until it is wanted. */
function folded(form, path, list) {
  const onclick = () => {
    form.opened.add(slotKey([...path, "list"]));
    form.redraw(path);
  };
  return el("div", el("button", { type: "button", onclick }, `Show all ${count(list.length)} entries`));
}

function jsonBox(form, path) {
  function read(text) {
    try {
      return parse(text);
    } catch {
      return text;
    }
  }
  return textBox(form, path, { tag: "textarea.code", rows: 2, show: (value) => JSON.stringify(value), read });
}

/** The fields of a table: those named, or all but those in `except`. */
export function fields(form, path, schema, { only, except = [], words = {} } = {}) {
  const { properties } = resolved(form, schema);
  return (only ?? Object.keys(properties))
    .filter((key) => key in properties && !except.includes(key))
    .map((key) => field(form, [...path, key], properties[key], words[key]));
}

export const grid = (...children) => el("div.fields", children.flat());

function group(form, path, label, ...children) {
  const node = el("fieldset.wide", { tabindex: -1 }, el("legend", label));
  node.append(slot(form, path, node, label), ...children.flat());
  return node;
}

export function addButton(form, path, text, make) {
  const onclick = () => {
    const list = valueAt(form.draft, path) ?? [];
    change(form, path, [...list, make(list)]);
    form.redraw([...path, list.length]);
  };
  const button = el("button.add", { type: "button", onclick }, text);
  return el("div.wide", button, slot(form, path, button, wordsFor(path.at(-1), form.currency).label));
}

export function removeButton(form, path, what) {
  const [listPath, index] = [path.slice(0, -1), path.at(-1)];
  const onclick = () => {
    change(form, listPath, valueAt(form.draft, listPath).toSpliced(index, 1));
    form.redraw(listPath);
  };
  return el("button.remove", { type: "button", "aria-label": `Remove ${what}`, onclick }, "Remove");
}

function rows(form, path, items, label) {
  const lines = [valueAt(form.draft, path) ?? []].flat().map((_, index) => {
    const [here, name] = [[...path, index], `${label} ${index + 1}`];
    return group(
      form,
      here,
      name,
      el("div.row", grid(fields(form, here, items)), removeButton(form, here, name)),
    );
  });
  const what = label.charAt(0).toLowerCase() + label.slice(1);
  return el(
    "div.wide.stack",
    lines,
    addButton(form, path, `Add ${/^[aeiou]/.test(what) ? "an" : "a"} ${what}`, () => ({})),
  );
}

/** One of several tables, named by a tag, as a price law is. */
function variants(form, path, { discriminator: { propertyName: tag, mapping } }, words) {
  const chosen = valueAt(form.draft, [...path, tag]);
  const choices = [[undefined, "Not known"], ...Object.keys(mapping).map((name) => [name, valueName(name)])];
  const control = select(choices, chosen, (name) => {
    change(form, path, name && { [tag]: name });
    form.redraw(path);
  });
  const details = chosen ? fields(form, path, { $ref: mapping[chosen] }, { except: [tag] }) : [];
  return el("div.contents", labelled(form, path, control, words), details);
}

export function field(form, path, given, words = {}) {
  const schema = resolved(form, given);
  const { label } = { ...wordsFor(path.at(-1), form.currency), ...words };
  const value = valueAt(form.draft, path) ?? schema.default ?? undefined;
  const set = (chosen) => change(form, path, chosen);
  const withLabel = (control, more) => labelled(form, path, control, { ...more, ...words });

  if (schema.discriminator) return variants(form, path, schema, words);
  if (schema.properties) return group(form, path, label, grid(fields(form, path, schema)));
  if (schema.propertyNames?.enum) {
    const entry = (key) =>
      field(form, [...path, key], schema.additionalProperties, key === "price" ? { label: "Price" } : {});
    return more(form, path, label, grid(schema.propertyNames.enum.map(entry)));
  }
  if (schema.type === "array") {
    const items = resolved(form, schema.items);
    if (items.properties) return rows(form, path, items, label);
    if (items.enum || words.choices) return withLabel(tickBoxes(form, path, items.enum ?? words.choices));
    if (value?.length > LONGEST_SHOWN && !form.opened.has(slotKey([...path, "list"])))
      return withLabel(folded(form, path, value));
    return withLabel(items.type ? listBox(form, path, items) : jsonBox(form, path), { wide: true });
  }
  if (schema.enum || (schema.type === "boolean" && schema.isNullable)) {
    const named = schema.enum?.map((each) => [each, valueName(each)]) ?? [
      [true, "Yes"],
      [false, "No"],
    ];
    return withLabel(select([...(schema.isNullable ? [[undefined, "Not set"]] : []), ...named], value, set));
  }
  if (schema.type === "boolean") {
    const onchange = ({ target }) => set(target.checked);
    return withLabel(el("input", { type: "checkbox", checked: Boolean(value), onchange }));
  }
  if (!schema.type || schema.type === "object")
    return withLabel(jsonBox(form, path), { wide: true, hint: "As JSON." });
  const isDuration = Array.isArray(schema.type);
  const show = (each) => (isDuration && typeof each === "number" ? shortDuration(each) : String(each));
  const placeholder = (schema.default ?? null) === null ? false : show(schema.default);
  const inputmode = schema.type === "number" ? "decimal" : schema.type === "integer" ? "numeric" : false;
  return withLabel(textBox(form, path, { show, read: reader(schema), placeholder, inputmode }));
}

/** A part that is folded away. It stays as it was left when the form is drawn again. */
export function more(form, path, title, ...children) {
  const key = slotKey([...path, title]);
  const ontoggle = ({ target }) => form.opened[target.open ? "add" : "delete"](key);
  return el("details.wide.more", { open: form.opened.has(key), ontoggle }, el("summary", title), ...children);
}
