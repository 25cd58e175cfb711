// Can I trust it? Data that are not live never get the words or the colours of a status.

import { byId, h, show } from "./dom.js";
import { clock, counted, day, duration, number } from "./words.js";

/** @param {Overview} overview @returns {[string, string]} */
function verdict({ status, counts, problems }) {
  const places =
    [
      counts.doubted && `do not trust ${counted(counts.doubted, "bus", "buses")}`,
      counts.unobservable && `${counted(counts.unobservable, "bus", "buses")} unobservable`,
      counts.dead && `${counted(counts.dead, "bus", "buses")} dead`,
    ]
      .filter(Boolean)
      .join(", ") ||
    (problems[0]?.title ?? "");
  if (status === "failed") return ["✖ NO ESTIMATE", problems[0]?.message ?? ""];
  if (status === "breakdown") return ["✖ BREAKDOWN", `Too many bad meters to outvote: ${places}.`];
  if (status !== "ok") return ["▲ DEGRADED", `Good in part: ${places}.`];
  const handled = [
    counts.outliers && `${counted(counts.outliers, "bad meter")} left out`,
    counts.wrong_statuses && `${counted(counts.wrong_statuses, "wrong status", "wrong statuses")} corrected`,
  ]
    .filter(Boolean)
    .join(", ");
  return ["OK", handled ? `The estimate can be trusted: ${handled}.` : "The estimate can be trusted."];
}

/**
 * Late readings are never OK, and they hide no worse verdict.
 * @param {Overview} overview @param {number} lag in seconds @returns {[string, string]}
 */
function lateVerdict(overview, lag) {
  const [word, sentence] = verdict(overview);
  const late = `The readings are ${duration(lag)} behind the clock.`;
  if (overview.status !== "ok") return [`${word}, LATE`, `${late} ${sentence}`];
  return ["▲ LATE", `${late} This is the grid as it was at ${clock(overview.time)}.`];
}

/** @param {string} value @param {string} label */
const figure = (value, label) => h("div", { class: "figure" }, h("b", {}, value), label);

/** @param {Overview} overview */
const findings = ({ counts, solve_ms }) => [
  figure(number(counts.doubted, 0), `of ${number(counts.buses, 0)} buses doubted`),
  figure(number(counts.outliers, 0), `of ${number(counts.meters, 0)} meters left out`),
  figure(number(counts.missing, 0), "missing"),
  figure(number(counts.wrong_statuses, 0), "wrong statuses"),
  counts.overrides > 0 && figure(number(counts.overrides, 0), counts.overrides > 1 ? "overrides" : "override"),
  figure(`${number(solve_ms, 1)} ms`, "to solve"),
];

/**
 * @param {Overview | null} overview
 * @param {number | null} age in seconds; null in a replay
 * @param {[string, string] | null} outage why it is not live
 * @param {number | null} lag in seconds; null for a recording
 */
export function showBanner(overview, age, outage, lag = null) {
  const late = overview?.lagging && lag !== null ? lateVerdict(overview, lag) : null;
  const [word, sentence] = outage ?? late ?? (overview ? verdict(overview) : ["", ""]);
  const state = late && overview?.status === "ok" ? "late" : overview?.status;
  byId("banner").dataset.state = outage ? "stale" : state;
  document.body.dataset.stale = String(outage !== null);
  if (age !== null) document.title = `${word} · ${overview?.grid ?? "gridtrim"}`;
  show(
    byId("banner"),
    h("div", { class: "verdict" }, h("h1", { role: "alert" }, word), h("p", {}, sentence)),
    overview && [
      !outage && findings(overview),
      figure(clock(overview.time), `${overview.grid}, ${day(overview.time)} UTC`),
      age !== null && figure(duration(Math.max(age, lag ?? 0)), "old"),
    ],
  );
}
