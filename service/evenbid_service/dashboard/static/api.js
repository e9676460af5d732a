// Requests to the service. The token lasts as long as the tab, and travels only in a header.

const TIMEOUT_MS = 10_000;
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

/** `status` is 0 when no answer came. */
export class Failure extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

async function call(path, options = {}) {
  const bytes = String.fromCharCode(...new TextEncoder().encode(token));
  const headers = { authorization: `Bearer ${bytes}`, ...options.headers };
  let reply, body;
  try {
    reply = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    body = await reply.text();
  } catch {
    throw new Failure(0, "the service does not answer");
  }
  if (reply.ok) return { body, headers: reply.headers };
  const isOurs = reply.headers.get("content-type") === "application/json";
  if (!isOurs) throw new Failure(0, `the service answers with status ${reply.status}`);
  throw new Failure(reply.status, JSON.parse(body).detail);
}

/** The content, and the seconds since the keeper last went round the campaigns. */
export async function read(name, query = {}) {
  const { body, headers } = await call(`dashboard/data/${name}?${new URLSearchParams(query)}`);
  return { content: JSON.parse(body), staleS: Number(headers.get("x-stale-for")) };
}

const campaignPath = (id, rest) => `v1/campaigns/${encodeURIComponent(id)}/${rest}`;

export function act(id, action, keys = {}, headers = {}) {
  return call(campaignPath(id, action), { method: "POST", body: JSON.stringify(keys), headers });
}

export const spendCsv = async (id) => (await call(campaignPath(id, "spend.csv"))).body;
