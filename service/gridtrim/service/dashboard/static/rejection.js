// Why was this meter rejected? What outvotes it, and what would have to be wrong instead.

import { h, link, remark, table } from "./dom.js";
import { counted, number } from "./words.js";

const CLOSE = 8; // of twice the log of the odds, which is about fifty to one

/** @param {Witness} witness */
const named = ({ points, bus }) =>
  points.length > 0
    ? points.map((point, k) => [k > 0 && " + ", link("meter", point)])
    : ["no injection at bus ", link("bus", bus)];

/** @param {Rejection} rejection */
function nextBest({ instead, extra_cost, meter }) {
  if (instead.length === 0) return "For it to be right, more than four of these would have to be wrong together.";
  const history = meter.found_by === "jump" ? " It was this reading that jumped, which decides it." : "";
  const odds =
    (extra_cost ?? Infinity) < CLOSE
      ? `The readings alone make that about as likely.${history}`
      : "That is much less likely.";
  const count = instead.length > 1 ? `${counted(instead.length, "reading")} are wrong together` : "this is wrong";
  return [`It is right, and ${count}: `, instead.map((each, k) => [k > 0 && ", ", named(each)]), `. ${odds}`];
}

/** @param {Rejection} rejection */
export function whyRejected(rejection) {
  const { meter, sigma, witnesses } = rejection;
  const rows = witnesses.map((each) => [
    named(each),
    number(each.implied),
    number(each.sigma),
    `${number(100 * each.share, 0)}%`,
  ]);
  return [
    h("h3", {}, "Why was this meter rejected?"),
    h(
      "p",
      {},
      `It reads ${number(meter.measured)} ${meter.unit}. The other meters put it at ${number(meter.estimated)} ± ${number(sigma)} ${meter.unit}.`,
    ),
    table(["outvoted by", `#implies, ${meter.unit}`, "#±", "#weight"], rows) ||
      remark("No single meter checks it much."),
    meter.cause !== "implausible" && h("p", {}, h("b", {}, "Next best explanation. "), nextBest(rejection)),
  ];
}
