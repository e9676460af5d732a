// Everything on the page is built here, from nodes and text. Nothing is ever parsed as HTML.

/** `el("td.number", { title }, "text", node)`. Keys that begin with "on" are listeners. */
export function el(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) {
      if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
      else if (value !== false) node.setAttribute(name, value === true ? "" : value);
    }
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat().filter(Boolean);

/** Replace a node's content only if it differs, so that a selection survives and nothing is announced twice. */
export function fill(node, ...children) {
  const draft = node.cloneNode(false);
  draft.append(...present(children));
  if (!draft.isEqualNode(node)) node.replaceChildren(...draft.childNodes);
}

/** The service's own wording, in which backticks mark code. */
export function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? el("code", part) : part));
}

/** A bar filled to `share`, with a tick at `mark`. */
export function bar(share, mark = null) {
  const percent = (value) => `${(100 * Math.min(Math.max(value, 0), 1)).toFixed(1)}%`;
  const done = el("span.done");
  done.style.width = percent(share);
  const tick = mark === null ? null : el("span.tick");
  if (tick) tick.style.left = percent(mark);
  return el("span.bar", { "aria-hidden": "true" }, done, tick);
}

export function placeholder(title, ...text) {
  return el("div.placeholder", el("h1", { tabindex: -1 }, title), ...text);
}

export const tile = (label, value, ...notes) =>
  el(
    "div.card.tile",
    el("dt", label),
    el(
      "dd",
      el("b", value),
      notes.map((note) => (typeof note === "string" ? el("span.muted", note) : note)),
    ),
  );

export const notice = (tone, title, ...text) => el(`p.notice.${tone}`, el("strong", `${title} `), ...text);

/** Names the campaigns whose books cannot be read, if there are any. */
export const unavailableNotice = (ids = []) =>
  ids.length > 0 &&
  notice(
    "stopped",
    "Part of the ledger is down.",
    `These campaigns do not bid, and are left out of the figures here: ${ids.join(", ")}.`,
  );

/** The page's address for a view, such as `{ view: "edit", campaign: id }`. Empty parts are left out. */
export function address(parts) {
  const given = Object.entries(parts).filter(([, value]) => value);
  return `#${given.map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join("&")}`;
}
