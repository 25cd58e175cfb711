// Meter health: the chronic offenders, as a work list.

import { button, byId, h, link, on, remark, show, stressed, table } from "./dom.js";
import { whyNoButtons } from "./forms.js";
import { get, queried } from "./rest.js";
import { clock, inWords, number, percent } from "./words.js";

const PERIODS = { 3600: "Hour", 86400: "Day", 604800: "Week", 2592000: "30 days" };
const ORDERS = { outlier_share: "Often bad", mean: "Biased", availability: "Often missing" };
const query = { period_s: "86400", order: "outlier_share" };

/** @param {() => void} changed */
export function setUpHealth(changed) {
  for (const name of /** @type {const} */ (["period_s", "order"])) {
    on(name, (value) => {
      query[name] = value;
      changed();
    });
  }
}

/** @param {Rights} rights */
export async function showHealth(rights) {
  /** @type {[{ meters: Health[], total: number, since: string }, { overrides: Override[] }, Drift]} */
  const [{ meters, total, since }, { overrides }, drift] = await Promise.all([
    get(queried("history/meters", query), 30_000),
    get("overrides"),
    get("drift").catch(() => ({ total: 0, meters: [] })), // there is none before the first frame
  ]);
  const isOutOfUse = (/** @type {Health} */ { point, rtu }) =>
    overrides.some(
      ({ action, target }) =>
        (action === "disable_point" && target === point) || (action === "disable_rtu" && target === rtu),
    );
  const choices = (/** @type {keyof query} */ name, /** @type {Record<string, string>} */ labels) =>
    Object.entries(labels).map(([id, label]) => button(name, id, label, query[name] === id));
  const rows = meters.map((meter) => [
    link("meter", meter.point),
    meter.rtu,
    stressed(percent(meter.outlier_share), (meter.outlier_share ?? 0) > 0),
    inWords(meter.last_cause ?? ""),
    number(meter.mean, 1),
    number(meter.rms, 1),
    percent(meter.availability),
    isOutOfUse(meter) ? "out of use" : rights.operate && link("disable_point", meter.point, "Take out of use"),
  ]);
  show(
    byId("health"),
    h(
      "div",
      { class: "tools" },
      choices("order", ORDERS),
      "over the last",
      choices("period_s", PERIODS),
      button("download", queried("history/work-list.csv", query), "Export CSV"),
    ),
    whyNoButtons(rights),
    table(
      [`drifted: ${number(drift.total, 0)}, to calibrate`, "RTU", "#recent error, σ"],
      drift.meters.map((each) => [link("meter", each.point), each.rtu, stressed(number(each.bias, 1), true)]),
    ),
    remark(`The worst ${meters.length} of ${number(total, 0)} meters since ${clock(since, "")} UTC. The CSV has all.`),
    table(["meter", "RTU", "#left out", "last cause", "#mean error, σ", "#rms, σ", "#has a reading", ""], rows),
  );
}
