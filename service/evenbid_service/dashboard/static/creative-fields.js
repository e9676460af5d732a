// A campaign's creatives, each beside its preview. A plain image banner needs no HTML.

import { el } from "./dom.js";
import {
  addButton,
  fields,
  grid,
  labelled,
  more,
  removeButton,
  resolved,
  select,
  slot,
  slotKey,
  textBox,
} from "./fields.js";
import { preview } from "./preview.js";
import { freeId } from "./source-fields.js";

const KINDS = [
  ["image", "Banner from an image"],
  ["banner", "Banner from HTML or an ad tag"],
  ["video", "Video (VAST)"],
  ["audio", "Audio (VAST)"],
  ["native", "Native"],
];
const MAIN = ["id", "format", "width", "height", "markup", "native", "landing_url", "adomain"];
const [OPENING, CLOSING] = ['<a href="${EVENBID_CLICK_URL}" target="_blank"><img src="', '"></a>'];

function imageMarkup(url, { width, height }) {
  const escaped = url.replaceAll("&", "&amp;").replaceAll('"', "%22").replaceAll("<", "%3C");
  return `${OPENING}${escaped}" width="${Number(width) || 0}" height="${Number(height) || 0}" alt="${CLOSING}`;
}

/** The address in markup that this form wrote; null for any other. */
function imageOf(creative) {
  const url = creative.markup?.slice(OPENING.length).split('"')[0].replaceAll("&amp;", "&");
  return url && imageMarkup(url, creative) === creative.markup ? url : null;
}

const hostOf = (url) => (URL.canParse(url) ? new URL(url).hostname.replace(/^www\./, "") : "");
const chosenKinds = new WeakMap();

function kindOf(creative) {
  const format = creative.format ?? "banner";
  const isImage = format === "banner" && (!creative.markup || imageOf(creative));
  return chosenKinds.get(creative) ?? (isImage ? "image" : format);
}

function setKind(creative, kind) {
  const [before, format] = [creative.format ?? "banner", kind === "image" ? "banner" : kind];
  const isVast = (name) => name === "video" || name === "audio";
  const keepsMarkup =
    kind === "image" ? imageOf(creative) : before === format || (isVast(before) && isVast(format));
  if (!keepsMarkup) delete creative.markup;
  if (format !== before) for (const key of ["native", "width", "height"]) delete creative[key];
  creative.format = format;
  chosenKinds.set(creative, kind);
}

function creativeCard(form, creative, index, schema) {
  const [path, name, kind] = [["creative", index], `Creative ${index + 1}`, kindOf(creative)];
  const some = (only, words) => fields(form, path, schema, { only, words });
  const kinds = select(KINDS, kind, (chosen) => {
    setKind(creative, chosen);
    form.changed([...path, "format"]);
    form.redraw([...path, "format"]);
  });
  const markupPath = [...path, "markup"];
  const image = textBox(form, markupPath, {
    inputmode: "url",
    placeholder: "https://",
    show: () => imageOf(creative) ?? "",
    read: (url) => imageMarkup(url, creative),
  });
  const content =
    {
      image: () => labelled(form, markupPath, image, { label: "Image address", hint: "", wide: true }),
      native: () => some(["native"]),
    }[kind] ??
    (() =>
      labelled(form, markupPath, textBox(form, markupPath, { tag: "textarea.code", rows: 5 }), {
        wide: true,
      }));

  const shown = preview(creative);
  let host = hostOf(creative.landing_url);
  function oninput() {
    if (kind === "image" && creative.markup) creative.markup = imageMarkup(image.value.trim(), creative);
    // The advertiser's domain follows the landing page until someone types another.
    const { control } = form.slots.get(slotKey([...path, "adomain"]));
    if (hostOf(creative.landing_url) !== host && [host, ""].includes(control.value)) {
      control.value = hostOf(creative.landing_url);
      creative.adomain = control.value ? [control.value] : [];
    }
    host = hostOf(creative.landing_url);
    shown.update(creative);
  }

  const node = el("div.stack.item", { role: "group", "aria-label": name, tabindex: -1, oninput });
  node.append(
    el(
      "div.row",
      grid(
        some(["id"], { id: { label: "Creative name" } }),
        labelled(form, [...path, "format"], kinds, { label: "Kind" }),
      ),
      removeButton(form, path, name),
    ),
    slot(form, path, node, name),
    grid(
      content(),
      ["audio", "native"].includes(kind) ? [] : some(["width", "height"]),
      some(["landing_url", "adomain"], { adomain: { wide: false } }),
    ),
    shown.node,
    more(form, path, "What sellers ask about it", grid(fields(form, path, schema, { except: MAIN }))),
  );
  return node;
}

export function creativeFields(form, { properties }) {
  const { items } = resolved(form, properties.creative);
  const blank = (list) => ({ id: freeId("creative", list), format: "banner", width: 300, height: 250 });
  return el(
    "div.stack",
    (form.draft.creative ?? []).map((creative, index) => creativeCard(form, creative, index, items)),
    addButton(form, ["creative"], "Add a creative", blank),
  );
}
