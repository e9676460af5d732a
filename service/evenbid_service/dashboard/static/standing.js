// The words for where a campaign stands, the same in the list and on its own page.

import { el } from "./dom.js";
import { duration, percent } from "./format.js";

const STATES = {
  active: "Active",
  paused: "Paused",
  archived: "Archived",
  not_started: "Not started",
  ended: "Ended",
  outside_hours: "Outside hours",
  budget_spent: "Budget spent",
};
const URGENCIES = ["note", "warning", "stopped"];

export const isShort = (standing) => standing.end_s - standing.start_s < 3600;
export const urgency = (standing) => standing.concerns[0]?.urgency ?? 0;
export const urgencyName = (level) => URGENCIES[level];
export const lead = (standing) => (standing.spent - standing.target_spent) / standing.budget;

export function statePill(standing) {
  const tone =
    standing.state === "active" ? (urgency(standing) ? URGENCIES[urgency(standing)] : "good") : "note";
  return el(`span.pill.${tone}`, STATES[standing.state] ?? standing.state);
}

/** The gap from the plan, as a share of the budget. */
export function paceText(standing) {
  if (standing.state === "not_started") return "–";
  const gap = lead(standing);
  if (Math.abs(gap) < 0.005 && !(urgency(standing) && gap < 0 && standing.state === "active"))
    return "On plan";
  return `${percent(Math.abs(gap))} ${gap > 0 ? "ahead" : "behind"}`;
}

export function finishText(standing) {
  if (standing.runs_out_s !== null) return `Runs out ${duration(standing.end_s - standing.runs_out_s)} early`;
  if (standing.projected_spent === null) return standing.state === "not_started" ? "–" : "Too soon to tell";
  return `${percent(Math.round((1000 * standing.projected_spent) / standing.budget) / 1000)} of budget`;
}

export function flightText(standing, nowS) {
  if (nowS < standing.start_s) return `Starts in ${duration(standing.start_s - nowS)}`;
  if (nowS < standing.end_s) return `${duration(standing.end_s - nowS)} left`;
  return `Ended ${duration(nowS - standing.end_s)} ago`;
}
