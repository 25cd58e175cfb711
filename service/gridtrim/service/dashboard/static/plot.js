// A line plot of one or two series over time.

import { h } from "./dom.js";
import { clock, number } from "./words.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [440, 104, 62, 8, 84];

/** A gap in the values is a gap in the line. @param {number[]} x @param {Column} y */
const line = (x, y) =>
  y.map((value, k) => (value === null ? "" : `${k > 0 && y[k - 1] !== null ? "L" : "M"}${x[k]} ${value}h0`)).join("");

/** The second series is dashed. @param {string} caption @param {string[]} time @param {Column[]} series @param {number} [floor] */
export function plot(caption, time, series, floor) {
  const values = series.flat().filter((value) => value !== null);
  if (values.length === 0) return null;
  const [low, high] = [floor ?? Math.min(...values), Math.max(...values)];
  const moments = time.map(Date.parse);
  const [first, last] = [Math.min(...moments), Math.max(...moments)];
  const x = moments.map((moment) => LEFT + ((WIDTH - LEFT - 2) * (moment - first)) / (last - first || 1));
  const y = (/** @type {number | null} */ value) =>
    value === null ? null : BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low || 1);
  const text = (/** @type {number} */ at, /** @type {number} */ level, /** @type {string} */ words, anchor = "end") =>
    h("text", { x: at, y: level, "text-anchor": anchor }, words);
  const decimals = values.every(Number.isInteger) ? 0 : undefined;
  const end = time[time.length - 1];
  const label = `${caption}: from ${number(low)} to ${number(high)}`;
  return h(
    "figure",
    {},
    h("figcaption", {}, caption),
    h(
      "svg",
      { class: "plot", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
      h("path", { class: "axis", d: `M${LEFT} ${TOP}V${BOTTOM}H${WIDTH}` }),
      series.map((column, k) => h("path", { class: k > 0 ? "second" : null, d: line(x, column.map(y)) })),
      high > low && text(LEFT - 4, TOP + 4, number(high, decimals)),
      text(LEFT - 4, BOTTOM, number(low, decimals)),
      text(LEFT, HEIGHT - 4, clock(time[0], end), "start"),
      text(WIDTH, HEIGHT - 4, clock(end)),
    ),
  );
}
