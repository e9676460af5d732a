// Runs one Prebid.js auction in jsdom against a bidder on loopback, renders the winner, and prints
// what happened as JSON.
//
//     node auction.cjs ENDPOINT prebidServerBidAdapter|billow_rtb25BidAdapter banner|video|native [PAGE]
//
// PAGE is JSON, with the page's `ortb2` data and the `adjustment` that it multiplies bids by.

const fs = require("node:fs");
const path = require("node:path");
const { JSDOM } = require("jsdom");

const [endpoint, adapter, mediaType, page = "{}"] = process.argv.slice(2);
const { ortb2 = {}, adjustment = 1 } = JSON.parse(page);
const bidder = new URL(endpoint);
if (bidder.hostname !== "127.0.0.1") throw new Error("the endpoint must be on loopback");

const PAGE = "https://news.example";
const MEDIA_TYPES = {
  banner: { sizes: [[300, 250], [728, 90]] },
  video: { context: "instream", playerSize: [640, 480], mimes: ["video/mp4"], protocols: [2, 3] },
  native: {
    ortb: {
      assets: [
        { id: 1, required: 1, title: { len: 25 } },
        { id: 2, required: 1, img: { type: 3, wmin: 600, hmin: 300 } },
      ],
    },
  },
};

const report = { calls: [] };
const pending = [];

// The page's only way out. As in a browser, a script may read a reply only if CORS allows it.
async function send(request, { readByScript }) {
  if (new URL(request.url).origin !== bidder.origin) throw new Error(`not the bidder: ${request.url}`);
  const headers = { ...Object.fromEntries(request.headers), origin: PAGE };
  const body = request.method === "POST" ? await request.text() : undefined;
  const reply = await fetch(request.url, { method: request.method, headers, body, redirect: "error" });
  report.calls.push({ url: request.url, type: headers["content-type"], body, status: reply.status });
  report.reason ??= reply.headers.get("x-no-bid-reason");
  const allowed =
    reply.headers.get("access-control-allow-origin") === PAGE &&
    reply.headers.get("access-control-allow-credentials") === "true";
  if (readByScript && !allowed) throw new TypeError("blocked by CORS");
  return reply;
}

function loadImage(url) {
  if (url.startsWith(`${bidder.origin}/`)) pending.push(send(new Request(url), { readByScript: false }));
}

function openPage() {
  const options = { url: `${PAGE}/article`, runScripts: "outside-only", pretendToBeVisual: true };
  const { window } = new JSDOM("<!doctype html><iframe id='slot'></iframe>", options);
  Object.assign(window, { Request, Response, Headers, AbortController, TextEncoder });
  window.fetch = (...parts) => {
    const request = new Request(...parts);
    const reply = send(request, { readByScript: request.method === "POST" });
    pending.push(reply);
    return reply;
  };
  // jsdom fetches no images, and Prebid fires some notices as pixels.
  window.Image = class {
    set src(url) {
      loadImage(url);
    }
    addEventListener() {}
  };
  const chunks = path.join(__dirname, "node_modules/prebid.js/dist/chunks");
  const needs = JSON.parse(fs.readFileSync(path.join(chunks, "dependencies.json")));
  const modules = [`${adapter}.js`, "dsaControl.js", "prebid-core.js"];
  for (const file of new Set([...modules.flatMap((name) => needs[name] ?? []), ...modules])) {
    window.eval(fs.readFileSync(path.join(chunks, file), "utf8"));
  }
  return window;
}

async function main() {
  const window = openPage();
  const { pbjs } = window;
  const inPage = (value) => window.JSON.parse(JSON.stringify(value));
  pbjs.processQueue();
  await new Promise((ready) => pbjs.que.push(ready));

  pbjs.bidderSettings = { standard: { bidCpmAdjustment: (cpm) => cpm * adjustment } };
  const config = {
    ortb2,
    userSync: { syncEnabled: false },
    cache: { allowVastXmlOnly: true },
    // The newer renderer runs in a frame's srcdoc, which jsdom does not open.
    auctionOptions: { legacyRender: true },
  };
  let bids = [{ bidder: "billow_rtb25", params: { placementId: "slot", endpoint } }];
  if (adapter === "prebidServerBidAdapter") {
    const urls = { p1Consent: endpoint, noP1Consent: endpoint };
    config.s2sConfig = { accountId: "1", enabled: true, bidders: ["evenbid"], timeout: 30000, endpoint: urls };
    bids = [{ bidder: "evenbid", params: {} }];
  }
  pbjs.setConfig(inPage(config));
  const adUnits = inPage([{ code: "slot", mediaTypes: { [mediaType]: MEDIA_TYPES[mediaType] }, bids }]);
  await pbjs.requestBids({ adUnits, timeout: 60000 });

  const [winner] = pbjs.getHighestCpmBids("slot");
  if (winner) {
    const { cpm, currency, creativeId, width, height, ttl } = winner;
    report.bid = { cpm, currency, creativeId, width, height, ttl, mediaType: winner.mediaType, dsa: winner.meta.dsa };
  }
  if (winner && mediaType === "banner") {
    const slot = window.document.getElementById("slot").contentDocument;
    const rendered = new Promise((resolve, reject) => {
      pbjs.onEvent("adRenderSucceeded", resolve);
      pbjs.onEvent("adRenderFailed", (event) => reject(new Error(event.message)));
    });
    pbjs.renderAd(slot, winner.adId);
    await rendered;
    report.links = [...slot.querySelectorAll("a")].map((link) => link.href);
    for (const image of slot.querySelectorAll("img")) loadImage(image.src);
  } else if (winner) {
    pbjs.markWinningBidAsUsed(inPage({ adId: winner.adId, events: true }));
  }
  await Promise.allSettled(pending);
  window.close();
}

main().then(
  () => process.stdout.write(JSON.stringify(report), () => process.exit(0)),
  (error) => {
    console.error(error, report);
    process.exit(1);
  },
);
