// The quality report of a period: valid solutions, outages, residuals and the worst meters.

import { button, byId, h, link, on, remark, show, stressed, table } from "./dom.js";
import { causeOf, get, queried } from "./rest.js";
import { clock, counted, duration, inWords, number, percent } from "./words.js";

const PERIODS = { 3600: "Last hour", 86400: "Last day", 604800: "Last week", 2592000: "Last 30 days" };
/** @type {Record<string, string>} */
const OUTAGES = { no_result: "no result", failed: "no estimate", breakdown: "breakdown" };
const chosen = { last: "86400", since: "", until: "" };

function query() {
  const since = chosen.last
    ? new Date(Date.now() - 1000 * Number(chosen.last)).toISOString()
    : chosen.since && `${chosen.since}Z`;
  return Object.entries({ since, until: !chosen.last && chosen.until ? `${chosen.until}Z` : "" }).filter(
    ([, at]) => at,
  );
}

/** @param {() => void} changed */
export function setUpQuality(changed) {
  on("last", (id) => {
    Object.assign(chosen, { last: id, since: "", until: "" });
    for (const input of byId("quality").querySelectorAll("input")) input.value = "";
    changed();
  });
  byId("quality").addEventListener("change", ({ target }) => {
    if (target instanceof HTMLInputElement)
      Object.assign(chosen, { last: "", [target.name]: target.value && `${target.value}:00` });
    changed();
  });
}

/** @param {QualityReport} report */
function content(report) {
  const { scans, ok, degraded, breakdown, failed, outages, outages_total, residuals, meters } = report;
  const from = report.recorded_since ?? report.since;
  if (scans === 0) return remark("The history has nothing of this period.");
  const counts = {
    ok,
    degraded,
    breakdown,
    "no estimate": failed,
    "no result": scans - ok - degraded - breakdown - failed,
  };
  const units = [...Map.groupBy(residuals, ({ unit }) => unit)].filter(([, [first]]) => first.readings > 0);
  return [
    h("h2", {}, `${number(100 * (report.valid_share ?? 0), 2)}% of ${counted(scans, "scan")} had a valid solution`),
    h(
      "p",
      { class: "muted" },
      `From ${clock(from, "")} to ${clock(report.until, "")} UTC${report.recorded_since ? "; the history starts there" : ""}. Valid means ok or degraded.`,
    ),
    table(
      Object.keys(counts).map((name) => `#${name}`),
      [Object.values(counts).map((count) => `${number(count, 0)} (${percent(count / scans)})`)],
    ),
    h("h3", {}, outages_total ? `Outages: ${number(outages_total, 0)}, the longest first` : "No outage"),
    table(
      ["#from, UTC", "#lasted", "kind"],
      outages
        .slice(0, 10)
        .map((each) => [
          clock(each.start, report.until),
          `${duration(each.seconds)}${each.end ? "" : " so far"}`,
          OUTAGES[each.kind],
        ]),
    ),
    outages_total > 10 && remark("The CSV has more."),
    h("h3", {}, "Readings that were further from the estimate than a threshold, bad meters included"),
    units.map(([unit, rows]) =>
      table(
        rows.map(({ threshold }) => `#over ${threshold} ${unit}`),
        [rows.map((each) => percent(each.over / each.readings))],
      ),
    ),
    h("h3", {}, `The worst meters, from ${clock(report.meters_since, "")} to ${clock(report.meters_until, "")} UTC`),
    table(
      ["meter", "RTU", "#left out", "last cause", "#rms error, σ"],
      meters.map((each) => [
        link("meter", each.point),
        each.rtu,
        stressed(percent(each.outlier_share), (each.outlier_share ?? 0) > 0),
        inWords(each.last_cause ?? ""),
        number(each.rms, 1),
      ]),
    ),
  ];
}

export async function showQuality() {
  const period = query();
  const body = await get(queried("history/quality", period), 30_000).then(content, (error) =>
    remark(`There is no report: ${causeOf(error)}.`),
  );
  const field = (/** @type {string} */ name) =>
    h("label", {}, `${name} `, h("input", { type: "datetime-local", name }));
  show(
    byId("quality"),
    h(
      "div",
      { class: "tools" },
      Object.entries(PERIODS).map(([id, label]) => button("last", id, label, chosen.last === id)),
      button("download", queried("history/quality.csv", period), "Export CSV"),
    ),
    h("div", { class: "tools" }, "Or, in UTC,", field("since"), field("until")),
    h("div", { class: "page" }, body),
  );
}
