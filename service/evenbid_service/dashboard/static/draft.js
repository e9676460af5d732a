// A campaign's definition while it is edited. Controls change it in place, so keys that have none survive.

import { parse } from "./api.js";

export const clone = (value) => (value === undefined ? undefined : parse(JSON.stringify(value)));
export const isTable = (value) => value?.constructor === Object;

export function same(a, b) {
  if (!isTable(a) || !isTable(b)) {
    if (!Array.isArray(a) || !Array.isArray(b))
      return JSON.stringify(a ?? null) === JSON.stringify(b ?? null);
    return a.length === b.length && a.every((item, index) => same(item, b[index]));
  }
  return Object.keys({ ...a, ...b }).every((key) => same(a[key], b[key]));
}

/** The top-level keys that differ, as `PATCH` takes them: null for one that is gone. */
export function changedKeys(from, to) {
  const keys = Object.keys({ ...from, ...to }).filter((key) => !same(from[key], to[key]));
  return Object.fromEntries(keys.map((key) => [key, to[key] ?? null]));
}

export const valueAt = (draft, path) => path.reduce((value, step) => value?.[step], draft);

/** `undefined` removes the key, and with it a table that is left empty. */
export function setAt(draft, [step, ...rest], value) {
  if (rest.length) {
    const inner = draft[step] ?? (typeof rest[0] === "number" ? [] : {});
    setAt(inner, rest, value);
    value = Object.keys(inner).length || Array.isArray(draft) ? inner : undefined;
  }
  if (value === undefined) delete draft[step];
  else draft[step] = value;
}

/**
 * Put one person's edits on top of another's, who saved first. Where both changed the same value, the
 * result keeps `mine`, and `clashes` gains its path. Sources and creatives are paired by id.
 */
export function merge(base, mine, theirs, clashes, path = []) {
  if (same(base, mine) || same(mine, theirs)) return clone(theirs);
  if (same(base, theirs)) return mine;
  const versions = [base, mine, theirs];
  if (versions.every(isTable)) {
    const merged = Object.keys({ ...theirs, ...mine }).map((key) => [
      key,
      merge(base[key], mine[key], theirs[key], clashes, [...path, key]),
    ]);
    return Object.fromEntries(merged.filter(([, value]) => value !== undefined));
  }
  if (versions.every(isNamedList)) {
    const [before, ours, others] = versions.map((list) => new Map(list.map((item) => [item.id, item])));
    return [...new Set([...ours.keys(), ...others.keys()])]
      .map((id) => merge(before.get(id), ours.get(id), others.get(id), clashes, [...path, id]))
      .filter(Boolean);
  }
  clashes.push(path);
  return mine;
}

export const isNamedList = (list) =>
  Array.isArray(list) &&
  list.every((item) => typeof item?.id === "string") &&
  new Set(list.map((item) => item.id)).size === list.length;
