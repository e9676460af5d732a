// A creative in a sandboxed frame, which can reach no host and run none of the creative's scripts.

import { el, fill } from "./dom.js";

const CARD = { width: 340, height: 220 };
const WAIT_MS = 250;

function noteOf({ images, hasScripts }) {
  const isWeb = (url) => URL.canParse(url) && /^https?:$/.test(new URL(url).protocol) && !url.includes("${");
  const links = images.filter(isWeb).slice(0, 5);
  return [
    "A preview loads nothing from elsewhere, so it fires no tracker.",
    hasScripts && " Its scripts and frames are not run, so the real ad may show more.",
    links.flatMap((href, index) => [
      " ",
      el(
        "a",
        { href, target: "_blank", rel: "noreferrer" },
        links.length > 1 ? `Open file ${index + 1}` : "Open its file",
      ),
    ]),
  ];
}

export function preview(first) {
  let creative = first;
  let timer;
  const frame = el("iframe", {
    src: "dashboard/files/preview.html",
    sandbox: "allow-scripts",
    loading: "lazy",
  });
  const [stage, note] = [el("div.preview-frame", frame), el("p.hint")];
  const node = el("div.preview", stage, note);

  function send() {
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = ({ data }) => {
      fill(note, ...noteOf(data));
      port1.close();
    };
    frame.contentWindow?.postMessage(JSON.stringify(creative), "*", [port2]);
  }

  function fit() {
    const isSized = (creative.format ?? "banner") === "banner" && creative.width > 0 && creative.height > 0;
    const { width, height } = isSized ? creative : CARD;
    const scale = Math.min(1, (node.clientWidth || width) / width, 600 / height);
    Object.assign(frame.style, { width: `${width}px`, height: `${height}px`, transform: `scale(${scale})` });
    Object.assign(stage.style, { width: `${width * scale}px`, height: `${height * scale}px` });
    frame.title = `Preview of ${creative.id ?? "the creative"}`;
    node.hidden = !creative.markup && !creative.native;
  }

  function update(latest) {
    creative = latest;
    fit();
    clearTimeout(timer);
    timer = setTimeout(send, WAIT_MS);
  }

  frame.addEventListener("load", send);
  new ResizeObserver(() => requestAnimationFrame(fit)).observe(node);
  fit();
  return { node, update };
}
