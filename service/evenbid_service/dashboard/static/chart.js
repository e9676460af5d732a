// A card with a Plotly chart, a legend, and the same figures as a table.
// Plotly reads some tags in its labels, so it is given numbers and our own words, never a user's text.

import { el, fill } from "./dom.js";
import { number } from "./format.js";

let loading = null;

/** The library is large, so it is fetched when the first chart needs it. */
function plotly() {
  loading ??= new Promise((resolve, reject) => {
    // Unless it finds them in place, it adds inline styles for its maps, which the page's policy forbids.
    const find = document.getElementById.bind(document);
    document.getElementById = (id) => (/^[0-9a-f]{64}$/.test(id) ? document.head : find(id));
    const script = el("script", { src: "dashboard/files/plotly.min.js" });
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => {
      loading = null;
      script.remove();
      reject(new Error("the chart library did not load"));
    };
    document.head.append(script);
  }).finally(() => delete document.getElementById);
  return loading;
}

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

/** `tone` names a colour of the style sheet. */
export function line(name, x, y, tone, { dash = "solid", ...more } = {}) {
  const isSparse = y.filter((value) => value !== null).length < 3 || y.includes(null);
  const mode = isSparse && dash === "solid" ? "lines+markers" : "lines";
  const style = { line: { color: colour(tone), width: 2, dash }, marker: { size: 4 } };
  return { type: "scatter", mode, name, x, y, meta: { tone, dash }, ...style, ...more };
}

export function bars(name, x, y, tone) {
  return {
    type: "bar",
    name,
    x,
    y,
    meta: { tone, dash: "solid" },
    marker: { color: colour(tone), cornerradius: 3 },
  };
}

const DAY_MS = 86_400_000;
const TIME_LABELS = [
  { dtickrange: [null, 59_999], value: "%H:%M:%S" },
  { dtickrange: [60_000, DAY_MS - 1], value: "%H:%M\n%b %-d" },
  { dtickrange: [DAY_MS, null], value: "%b %-d\n%Y" },
];

function layoutOf({ x = {}, y = {}, ...more }, { clientWidth: width, clientHeight: height }) {
  const axis = {
    fixedrange: true,
    automargin: true,
    zeroline: false,
    gridcolor: colour("grid"),
    ticklabelstandoff: 4,
  };
  const ticks = { nticks: Math.min(Math.max(Math.round(width / 90), 4), 9), tickangle: 0 };
  const times = x.type === "date" && { tickformatstops: TIME_LABELS, hoverformat: "%b %-d, %H:%M:%S" };
  return {
    width,
    height,
    margin: { l: 8, r: 14, t: 8, b: 8 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    showlegend: false,
    dragmode: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("border"), font: { color: colour("text") } },
    xaxis: {
      ...axis,
      showgrid: false,
      showline: true,
      linecolor: colour("border"),
      ...ticks,
      ...times,
      ...x,
    },
    yaxis: {
      ...axis,
      rangemode: "tozero",
      nticks: 6,
      hoverformat: ",.4~r",
      exponentformat: "none",
      separatethousands: true,
      ...y,
    },
    ...more,
  };
}

function tableOf(traces, xName) {
  const text = (value) => (typeof value === "string" ? value.slice(0, 19).replace("T", " ") : number(value));
  const rows = new Map();
  traces.forEach(({ x, y }, column) =>
    x.forEach((at, index) => {
      if (!rows.has(at))
        rows.set(
          at,
          traces.map(() => ""),
        );
      if (y[index] !== null) rows.get(at)[column] = String(Number(y[index].toPrecision(6)));
    }),
  );
  const ordered = [...rows].sort(([a], [b]) => (a < b ? -1 : 1));
  return el(
    "table",
    el(
      "thead",
      el(
        "tr",
        [xName, ...traces.map(({ name }) => name)].map((name) => el("th", name)),
      ),
    ),
    el(
      "tbody",
      ordered.map(([at, cells]) =>
        el(
          "tr",
          [text(at), ...cells].map((cell) => el("td", cell)),
        ),
      ),
    ),
  );
}

export function chartCard(title, classes = "", control = null) {
  let [latest, drawn] = [null, ""];
  const [caption, legend, waiting] = [el("p.muted.caption"), el("ul.legend"), el("p.waiting", "Loading…")];
  const plot = el("div.plot", {
    role: "img",
    "aria-label": `Chart: ${title}. Its figures follow as a table.`,
  });
  const figures = el("div.figures", { tabindex: 0, role: "group", "aria-label": `${title}: figures` });
  const named = () => latest.traces.filter((trace) => trace.meta);
  const drawTable = () => details.open && fill(figures, tableOf(named(), latest.xName ?? "Time"));
  const details = el("details", { hidden: true, ontoggle: drawTable }, el("summary", "Table"), figures);
  const frame = el("div.frame", plot, waiting);
  const node = el(
    `section.card.chart${classes}`,
    el("div.title", el("h2", title), control),
    caption,
    frame,
    el("div.under", legend, details),
  );

  /** A chart is `{ caption, traces, layout, xName }`, or `{ caption, empty }` with the reason. */
  async function draw(chart) {
    latest = chart;
    fill(caption, chart.caption);
    details.hidden = legend.hidden = Boolean(chart.empty);
    if (chart.empty) return wait(chart.empty);
    fill(
      legend,
      named().map(({ name, meta }) => el("li", el(`span.swatch.${meta.tone}.${meta.dash}`), name)),
    );
    drawTable();
    const library = await plotly().catch(() => null);
    if (chart !== latest || !node.isConnected) return;
    if (!library) return wait("The chart library did not load. The table below has the figures.");
    const layout = layoutOf(chart.layout, frame);
    const signature = JSON.stringify([chart.traces, layout]);
    wait("");
    if (signature === drawn) return;
    drawn = signature;
    await library.react(plot, chart.traces, layout, { displayModeBar: false });
  }

  function wait(text) {
    fill(waiting, text);
    waiting.hidden = !text;
  }

  const resizes = new ResizeObserver(() => drawn && draw(latest));
  resizes.observe(frame);

  function close() {
    resizes.disconnect();
    if (drawn) window.Plotly.purge(plot);
  }
  return { node, draw, close };
}
