// The demo's bar: plant a fault, and see gridtrim's error beside that of the usual method.

import { button, byId, h, show, table } from "./dom.js";
import { number } from "./words.js";

/** @type {Record<string, string>} */
const METHODS = { lts: "gridtrim", lnr: "least squares" };

/** @param {Demo} demo @returns {boolean} whether this is the demo */
export function showDemo({ faults, chosen, planted, bad_meters, methods }) {
  byId("demo").hidden = Object.keys(faults).length === 0;
  const rows = methods.map(({ method, status, worst_error_mw, caught, blamed }) => [
    METHODS[method] ?? method,
    h("b", {}, number(worst_error_mw, 1)),
    `${caught} of ${bad_meters}`,
    blamed,
    status,
  ]);
  show(
    byId("demo"),
    h(
      "div",
      {},
      h("p", {}, h("b", {}, "Demo: all readings are simulated. "), `Planted in the frame shown: ${planted}.`),
      Object.entries(faults).map(([id, label]) => button("plant", id, label, id === chosen)),
      button("plant", "", "Tour of all faults", chosen === null),
    ),
    table(["same frame", "#worst error, MW", "#caught", "#blamed", "says"], rows),
  );
  return !byId("demo").hidden;
}
