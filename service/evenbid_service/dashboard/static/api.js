// Requests to the service. The token lasts as long as the tab, and travels only in a header.

const TIMEOUT_MS = 10_000;
const SLOW_TIMEOUT_MS = 100_000;
const STORAGE_KEY = "evenbid-admin-token";

function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // Storage is turned off, so the token lasts until the page is reloaded.
  }
}

let token = stored((storage) => storage.getItem(STORAGE_KEY)) ?? "";

export const hasToken = () => token !== "";

export function setToken(text) {
  token = text.trim();
  stored((storage) => storage.setItem(STORAGE_KEY, token));
}

/** `status` is 0 when no answer came. `errors` are `{ path, message }`. */
export class Failure extends Error {
  constructor(status, detail, errors = []) {
    super(detail);
    Object.assign(this, { status, errors });
  }
}

/** JSON whose whole numbers go back as they came, even those that a double would round. */
export const parse = (text) =>
  JSON.parse(text, (_, value, { source = "" } = {}) =>
    /^-?\d{16,}$/.test(source) && !Number.isSafeInteger(value) ? JSON.rawJSON(source) : value,
  );

async function call(path, { timeoutMs = TIMEOUT_MS, ...options } = {}) {
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const headers = { authorization: `Bearer ${bytes}`, ...options.headers };
  let reply, body;
  try {
    reply = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(timeoutMs) });
    body = await reply.blob();
  } catch {
    throw new Failure(0, "the service does not answer");
  }
  if (reply.ok) return { body, headers: reply.headers };
  const isOurs = reply.headers.get("content-type") === "application/json";
  if (!isOurs) throw new Failure(0, `the service answers with status ${reply.status}`);
  const { detail, errors } = JSON.parse(await body.text());
  throw new Failure(reply.status, detail, errors);
}

const json = async (path, options) => parse(await (await call(path, options)).body.text());
const withQuery = (path, query) => `${path}?${new URLSearchParams(query)}`;

/** The content, whose token was sent, and for how long the keeper's figures have been stale. */
export async function read(name, query = {}) {
  const { body, headers } = await call(withQuery(`dashboard/data/${name}`, query));
  const staleS = Number(headers.get("x-stale-for"));
  return { content: JSON.parse(await body.text()), role: headers.get("x-role"), staleS };
}

/** A question with a body. It changes nothing. */
export const ask = (name, query, body) =>
  json(withQuery(`dashboard/data/${name}`, query), { method: "POST", body, timeoutMs: SLOW_TIMEOUT_MS });

const campaignPath = (id, ...rest) => ["v1/campaigns", encodeURIComponent(id), ...rest].join("/");
const writing = (method, keys, headers) => ({
  method,
  body: JSON.stringify(keys),
  headers,
  timeoutMs: SLOW_TIMEOUT_MS,
});

export const getCampaign = (id) => json(campaignPath(id));
export const getHistory = (id) => json(campaignPath(id, "history"));
export const createCampaign = (keys) => json("v1/campaigns", writing("POST", keys));
export const changeCampaign = (id, keys, version) =>
  json(campaignPath(id), writing("PATCH", keys, { "if-match": `"${version}"` }));

export function act(id, action, keys = {}, headers = {}) {
  return call(campaignPath(id, action), { method: "POST", body: JSON.stringify(keys), headers });
}

const slowly = { timeoutMs: SLOW_TIMEOUT_MS };
export const getReport = async (query) =>
  JSON.parse(await (await call(withQuery("v1/report", query), slowly)).body.text());
export const getReportCsv = async (query) => (await call(withQuery("v1/report.csv", query), slowly)).body;
