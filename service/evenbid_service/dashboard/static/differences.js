// What changed between two versions of a campaign, a line for each value.

import { isNamedList, isTable, same } from "./draft.js";
import { el } from "./dom.js";
import { instant, shortDuration } from "./format.js";
import { wordsFor } from "./labels.js";

const DURATION = /^(duration|per|full_hold|.*_window)$/;
const LONGEST_TEXT = 100;
const LONGEST_LIST = 8;

const isEmpty = (value) =>
  (value ?? null) === null || (typeof value === "object" && !Object.keys(value).length);
const cut = (text) => (text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text);

export function shown(value, key) {
  if (isEmpty(value)) return "none";
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "number")
    return DURATION.test(key)
      ? shortDuration(value)
      : value.toLocaleString(undefined, { maximumFractionDigits: 9 });
  if ((key === "start" || key === "end") && Date.parse(value)) return instant(Date.parse(value) / 1000);
  if (isNamedList(value)) return shown(value.map(({ id }) => id));
  if (Array.isArray(value)) {
    const others =
      value.length > LONGEST_LIST ? ` and ${(value.length - LONGEST_LIST).toLocaleString()} more` : "";
    return (
      value
        .slice(0, LONGEST_LIST)
        .map((item) => shown(item, key))
        .join(", ") + others
    );
  }
  if (!isTable(value)) return cut(typeof value === "string" ? value : JSON.stringify(value));
  const entries = Object.entries(value).filter(([, inner]) => !isEmpty(inner));
  return cut(entries.map(([name, inner]) => `${name} ${shown(inner, name)}`).join(", "));
}

function* lines(from, to, key, names, path, currency) {
  if (same(from, to) || (isEmpty(from) && isEmpty(to))) return;
  if (isTable(from) && isTable(to)) {
    for (const inner of Object.keys({ ...from, ...to })) {
      const here = inner === "match" ? names : [...names, wordsFor(inner, currency).label];
      yield* lines(from[inner], to[inner], inner, here, [...path, inner], currency);
    }
  } else if (isNamedList(from ?? []) && isNamedList(to ?? [])) {
    const [before, after] = [from, to].map((list) => new Map((list ?? []).map((item) => [item.id, item])));
    const ids = [...new Set([...before.keys(), ...after.keys()])];
    for (const id of ids) {
      const here = [...names.slice(0, -1), `${names.at(-1)} “${id}”`];
      if (before.has(id) && after.has(id))
        yield* lines(before.get(id), after.get(id), key, here, [...path, id], currency);
      else yield { names: here, path: [...path, id], change: [after.has(id) ? "added" : "removed"] };
    }
    if (before.size === after.size && ids.length === after.size && !same(ids, [...after.keys()]))
      yield { names, path, change: ["put in another order"] };
  } else if (
    [from, to].every((list) => typeof list?.[0] === "string" && Array.isArray(list)) &&
    from.length + to.length > LONGEST_LIST
  ) {
    const without = (list, others) => {
      const known = new Set(others);
      return list.filter((item) => !known.has(item));
    };
    const parts = [
      ["added", without(to, from)],
      ["removed", without(from, to)],
    ].filter(([, list]) => list.length);
    yield {
      names,
      path,
      change: [parts.map(([verb, list]) => `${verb} ${shown(list)}`).join("; ") || "put in another order"],
    };
  } else {
    yield { names, path, change: [el("span.muted", shown(from, key)), " → ", el("b", shown(to, key))] };
  }
}

/** `noteAt(path)` may add a remark to a line. */
export function differences(from, to, currency, noteAt = () => null) {
  const items = [...lines(from, to, "", [], [], currency)].map(({ names, path, change }) =>
    el("li", `${names.join(" › ")}: `, change, noteAt(path)),
  );
  return el("ul.differences", items);
}
