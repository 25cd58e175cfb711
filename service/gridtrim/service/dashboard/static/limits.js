// What the grid is doing: its violations, and the branches and buses that are nearest to a limit.

import { button, byId, h, link, remark, show, table } from "./dom.js";
import { mark } from "./marks.js";
import { detailHeading } from "./problems.js";
import { clock, counted, number } from "./words.js";

const IN_THE_STRIP = 3;

/** @param {Violation} each */
const subject = (each) => (each.kind === "overload" ? `Branch ${each.name}` : `Bus ${each.element}`);

/** @param {Violation} each */
function extent({ kind, value, limit, emergency_limit }) {
  if (kind !== "overload")
    return `${number(value, 3)} pu, ${kind === "overvoltage" ? "upper" : "lower"} limit ${limit}`;
  const emergency = emergency_limit !== null && value > emergency_limit ? ", over its emergency rating" : "";
  return `${number((100 * value) / limit, 0)}% of ${number(limit, 0)} MVA${emergency}`;
}

/** @param {Limits} limits */
function headline({ overloads, voltage_violations, uncertain, rated_branches, limited_buses }) {
  const found = [
    overloads && counted(overloads, "overload"),
    voltage_violations && `${counted(voltage_violations, "voltage")} out of limits`,
    uncertain && counted(uncertain, "uncertain violation"),
  ].filter(Boolean);
  const checked = [rated_branches && "overload", limited_buses && "voltage violation"].filter(Boolean);
  return found.join(", ") || (checked.length > 0 ? `No ${checked.join(" or ")}` : "");
}

/** @param {Overview} overview */
export function showLimits({ limits, status, counts }) {
  const certain = limits.violations.filter((each) => each.certain);
  const shown = [...certain, ...limits.violations.filter((each) => !each.certain)].slice(0, IN_THE_STRIP);
  const total = limits.overloads + limits.voltage_violations + limits.uncertain;
  const lacking = [!limits.rated_branches && "ratings", !limits.limited_buses && "voltage limits"].filter(Boolean);
  const isBlind = total === 0 && counts.doubted + counts.unobservable > 0 && lacking.length < 2;
  byId("limits").dataset.state = total > limits.uncertain ? "violated" : total > 0 ? "uncertain" : "none";
  show(
    byId("limits"),
    h("b", {}, status === "failed" ? "No estimate: limits are not checked" : headline(limits)),
    isBlind && status !== "failed" && h("span", {}, "where the estimate can be trusted."),
    shown.map((each) =>
      h(
        "span",
        { class: "violation" },
        mark(each.kind),
        link(each.element_type, each.element, subject(each)),
        ` ${extent(each)}${each.certain ? "" : " (uncertain)"}`,
      ),
    ),
    total > 0 && button("violations", "", `List all ${total}`),
    lacking.length > 0 &&
      h("span", { class: "lacking" }, `The network has no ${lacking.join(" or ")}: those are not checked.`),
  );

  /** @param {string} title @param {string} kind @param {Ranked[]} rows @param {(value: number) => string} format */
  const ranking = (title, kind, rows, format) =>
    table(
      [title, "#"],
      rows.map((each) => [
        link(kind, each.id, kind === "bus" ? `Bus ${each.id}` : each.name),
        `${format(each.value)}${each.certain ? "" : "?"}`,
      ]),
    );
  const volts = (/** @type {number} */ value) => number(value, 3);
  show(
    byId("ranking"),
    ranking("most loaded", "branch", limits.most_loaded, (value) => `${number(value, 0)}%`),
    ranking("lowest, pu", "bus", limits.lowest_voltages, volts),
    ranking("highest, pu", "bus", limits.highest_voltages, volts),
  );
}

/** @param {Overview} overview */
export function violationsDetail({ limits, time }) {
  const { violations, overloads, voltage_violations, uncertain } = limits;
  const more = overloads + voltage_violations + uncertain - violations.length;
  const rows = violations.map((each) => [
    [mark(each.kind), link(each.element_type, each.element, subject(each))],
    extent(each),
    clock(each.since, time),
    each.certain ? "" : "uncertain",
  ]);
  return [
    detailHeading("Violations, the worst first"),
    table(["where", "estimate", "#since", ""], rows) || remark("There are none now."),
    more > 0 && remark(`And ${more} lesser ones, which /v1/violations lists.`),
    uncertain > 0 && remark("Uncertain: the estimate there is in doubt."),
  ];
}
