// Numbers and times, in the reader's locale and time zone.

const formats = new Map();

function format(value, options) {
  const key = JSON.stringify(options);
  if (!formats.has(key)) formats.set(key, new Intl.NumberFormat(undefined, options));
  return formats.get(key).format(value);
}

export const count = (value) => format(value, { maximumFractionDigits: 0 });

export function percent(share) {
  if (share > 0 && share < 0.001) return `<${percent(0.001)}`;
  return format(share, { style: "percent", maximumFractionDigits: share > 0.999 && share < 1 ? 2 : 1 });
}

/** With enough decimals to tell a few parts in a thousand of `scale`. */
export function money(amount, currency, scale = amount) {
  const wanted = 2 - Math.floor(Math.log10(Math.abs(scale) || 1));
  const digits = Math.abs(scale) >= 1e4 ? 0 : Math.min(Math.max(wanted, 2), 9);
  const decimals = { minimumFractionDigits: digits, maximumFractionDigits: digits };
  return format(amount, { style: "currency", currency, ...decimals });
}

/** As it was typed, with nothing rounded away. */
export const exactMoney = (amount, currency) =>
  format(amount, { style: "currency", currency, maximumFractionDigits: 9 });

export const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export const number = (value) => format(value, { maximumSignificantDigits: 3 });

export function duration(seconds) {
  const [size, unit] = [
    [86400, "day"],
    [3600, "hour"],
    [60, "minute"],
  ].find(([size]) => seconds >= 2 * size) ?? [1, "second"];
  return format(Math.round(seconds / size), { style: "unit", unit, unitDisplay: "long" });
}

export function instant(epochS, withSeconds = false) {
  const style = { dateStyle: "medium", timeStyle: withSeconds ? "medium" : "short" };
  return new Date(epochS * 1000).toLocaleString(undefined, style);
}

/** Plotly has no time zones, so it is given the local time as text. */
export function localTime(epochS) {
  const offsetS = new Date(epochS * 1000).getTimezoneOffset() * 60;
  return new Date((epochS - offsetS) * 1000).toISOString().slice(0, -1);
}

/** As the configuration writes it: "90s", "2h", "7d". */
export function shortDuration(seconds) {
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "m"],
  ];
  const [size, unit] = units.find(([size]) => seconds > size && seconds % size === 0) ?? [1, "s"];
  return seconds === 3600 ? "1h" : `${seconds / size}${unit}`;
}

/** What a zone's clocks show, as "2027-03-01T09:30". */
export function wallClock(epochS, timeZone = "UTC") {
  const style = { timeZone, dateStyle: "short", timeStyle: "short" };
  return new Date(epochS * 1000).toLocaleString("sv-SE", style).replace(" ", "T");
}

export const isoInstant = (epochS) => new Date(epochS * 1000).toISOString();

export const addDays = (day, days) =>
  new Date(Date.parse(day) + days * 86_400_000).toISOString().slice(0, 10);

export const dayName = (day) =>
  Date.parse(day)
    ? new Date(day).toLocaleDateString(undefined, { dateStyle: "medium", timeZone: "UTC" })
    : day;

export const cpm = (spent, impressions, currency) =>
  impressions > 0 ? money((1000 * spent) / impressions, currency) : "–";

/** Click rates are small, so they keep two figures. */
export const smallPercent = (share) => format(share, { style: "percent", maximumSignificantDigits: 2 });
