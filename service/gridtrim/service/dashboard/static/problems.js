// What is broken: the list by cause, and one problem in full.

import { button, byId, can, h, link, remark, show, stressed, table } from "./dom.js";
import { markFor } from "./marks.js";
import { clock, counted, isAbnormal, number, verdictOf } from "./words.js";

/** @param {Meter} meter */
const compared = ({ point, measured, estimated, unit }) =>
  `${point} reads ${number(measured)} ${unit}, estimated ${number(estimated)}`;

/** @param {Problem} problem @param {Overview} overview @param {boolean} isChosen */
function item(problem, overview, isChosen) {
  const { key, code, title, since, count, meters, message } = problem;
  const isOfMeters = count > 0 && code !== "breakdown" && code !== "ambiguous";
  const line = `${title} since ${clock(since, overview.time)}${isOfMeters ? `: ${counted(count, "meter")}` : ""}`;
  const text = h("span", {}, h("b", {}, line), h("small", {}, isOfMeters ? compared(meters[0]) : message));
  const element = button("problem", key, [markFor(code, isOfMeters), text], isChosen);
  element.classList.add("problem");
  return element;
}

/** @param {Overview} overview @param {Choice | null} choice */
export function showProblems(overview, choice) {
  const { problems, problems_total: total } = overview;
  show(
    byId("problems"),
    h("h2", {}, total ? `Problems: ${total}` : "No problems"),
    problems.map((problem) => item(problem, overview, choice?.id === problem.key)),
    total > problems.length && h("p", { class: "muted" }, `and ${total - problems.length} lesser ones`),
  );
}

/** @param {Meter[]} meters */
export const meterTable = (meters) =>
  table(
    ["meter", "#measured", "#estimated", "#σ off", "verdict"],
    meters.map((meter) => [
      link("meter", meter.point),
      `${number(meter.measured)} ${meter.unit}${(meter.raw ?? meter.measured) === meter.measured ? "" : ` (raw ${number(meter.raw ?? null)})`}`,
      number(meter.estimated),
      number(meter.score, 1),
      stressed(verdictOf(meter), isAbnormal(meter)),
    ]),
  );

/** @param {Child} title */
export const detailHeading = (title) =>
  h("div", { class: "heading" }, h("h2", {}, title), button("close", "", "Close"));

/** @param {Problem | undefined} problem */
export function problemDetail(problem) {
  if (!problem) return [detailHeading("Cleared"), h("p", {}, "This problem is not in the latest frame.")];
  const { code, title, message, buses, meters, count, details } = problem;
  const chosen = meters.filter((meter) => meter.verdict === "outlier");
  const rivals = meters.filter((meter) => meter.verdict !== "outlier");
  return [
    detailHeading(title),
    h("p", {}, message),
    code === "wrong_status" &&
      buses.length > 0 &&
      can("station") &&
      h("p", {}, link("station", buses[0], "Show the station's diagram")),
    rivals.length > 0 && chosen.length > 0 && h("h3", {}, "The estimate takes these to be wrong"),
    meterTable(chosen),
    rivals.length > 0 && h("h3", {}, "Rival explanation: the error may be among these"),
    meterTable(rivals),
    count > meters.length &&
      remark(`The worst ${meters.length} of the meters that are left out or questionable there.`),
    buses.length > 0 &&
      h(
        "p",
        {},
        "At bus ",
        buses.slice(0, 30).map((id, k) => [k > 0 && ", ", link("bus", id)]),
        buses.length > 30 && " and more",
      ),
    details.length > 0 && [h("h3", {}, "What the estimator found"), details.map((text) => h("p", {}, text))],
  ];
}
