// A line plot of one or two series over time, with ticks, and the values under the pointer.

import { h } from "./dom.js";
import { clock, number } from "./words.js";

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [440, 110, 80, 416, 8, 88];
const TIME_STEPS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, 86_400];
const GAP_STEPS = 3; // times the usual step

/** The multiples of a step between two values. @param {number} low @param {number} high @param {number} step */
const multiples = (low, high, step) =>
  Array.from(
    { length: Math.floor(high / step + 1e-9) - Math.ceil(low / step - 1e-9) + 1 },
    (_, k) => (Math.ceil(low / step - 1e-9) + k) * step,
  );

/** Of 1, 2 or 5 times a power of ten, for about three ticks. @param {number} span */
function roundStep(span) {
  const power = 10 ** Math.floor(Math.log10(span / 3));
  return power * ([1, 2, 5].find((factor) => factor * power * 3 >= span) ?? 10);
}

/** @param {number[]} moments @returns {number[][]} */
function gapsIn(moments) {
  const steps = moments.slice(1).map((moment, k) => moment - moments[k]);
  const usual = steps.toSorted((a, b) => a - b)[Math.floor((steps.length - 1) / 2)];
  return steps.flatMap((step, k) => (step > GAP_STEPS * usual ? [[moments[k], moments[k + 1]]] : []));
}

/**
 * The second series is dashed. `levels` are the words for the values 0, 1 and so on.
 * @param {string} caption @param {string[]} time @param {Column[]} series
 * @param {{ floor?: number, gaps?: string[][], levels?: string[] }} [options]
 */
export function plot(caption, time, series, { floor, gaps, levels } = {}) {
  const values = series.flat().filter((value) => value !== null);
  if (values.length === 0) return null;
  const [least, most] = levels ? [0, levels.length - 1] : [floor ?? Math.min(...values), Math.max(...values)];
  const isWhole = values.every(Number.isInteger);
  const step = levels ? 1 : Math.max(roundStep(most - least || Math.abs(most) / 100 || 1), Number(isWhole));
  const low = Math.floor(least / step) * step;
  const high = Math.max(Math.ceil(most / step) * step, low + step);
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 8);
  const moments = time.map(Date.parse);
  const missing = gaps?.map((gap) => gap.map(Date.parse)) ?? gapsIn(moments);
  const [first, last] = [Math.min(...moments, ...missing.flat()), Math.max(...moments)];
  const x = (/** @type {number} */ moment) => LEFT + ((RIGHT - LEFT) * (moment - first)) / (last - first || 1);
  const y = (/** @type {number} */ value) => BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low);
  const before = new Set(missing.map(([start]) => start));
  const line = (/** @type {Column} */ column) =>
    column.map((value, k) => {
      const move = k === 0 || column[k - 1] === null || before.has(moments[k - 1]) ? "M" : "L";
      return value === null ? "" : `${move}${x(moments[k])} ${y(value)}h0`;
    });

  const span = (last - first) / 1000;
  const timeStep = 1000 * (TIME_STEPS_S.find((each) => 4 * each >= span) ?? 86_400 * roundStep(span / 86_400));
  const stamp = (/** @type {number} */ moment) => new Date(moment).toISOString();
  const tick = (/** @type {number} */ moment) =>
    stamp(moment).slice(...(timeStep >= 86_400_000 ? [5, 10] : [11, timeStep < 60_000 ? 19 : 16]));
  const worded = (/** @type {number | null} */ value) =>
    levels?.[value ?? -1] ?? number(value, isWhole ? 0 : undefined);
  const readings = [
    ...time.map((at, k) => [x(moments[k]), `${clock(at)}: ${series.map((column) => worded(column[k])).join(" and ")}`]),
    ...missing.map(([from, to]) => [x((from + to) / 2), `no data from ${clock(stamp(from))} to ${clock(stamp(to))}`]),
  ];
  const label = `${caption}: from ${number(least)} to ${number(most)}`;
  return h(
    "figure",
    {},
    h("figcaption", {}, caption, h("output")),
    h(
      "svg",
      {
        class: "plot",
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        role: "img",
        "aria-label": label,
        "data-readings": JSON.stringify(readings),
      },
      missing.map(([from, to]) => [
        h("rect", { class: "gap", x: x(from), y: TOP, width: Math.max(x(to) - x(from), 1), height: BOTTOM - TOP }),
        x(to) - x(from) > 50 && h("text", { x: x((from + to) / 2), y: TOP + 18, "text-anchor": "middle" }, "no data"),
      ]),
      multiples(low, high, step).map((value) => [
        h("path", { class: "axis", d: `M${LEFT - 3} ${y(value)}H${RIGHT}` }),
        h(
          "text",
          { class: "tick", x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" },
          levels?.[value] ?? number(value, decimals),
        ),
      ]),
      multiples(first, last, timeStep).map((moment) => [
        h("path", { class: "axis", d: `M${x(moment)} ${BOTTOM}v5` }),
        h("text", { class: "tick", x: x(moment), y: HEIGHT - 4, "text-anchor": "middle" }, tick(moment)),
      ]),
      series.map((column, k) => h("path", { class: k > 0 ? "second" : "first", d: line(column).join("") })),
      h("path", { class: "cursor" }),
    ),
  );
}

for (const type of /** @type {const} */ (["pointermove", "pointerout"])) {
  document.addEventListener(type, ({ target, clientX }) => {
    const svg = target instanceof Element ? target.closest("svg[data-readings]") : null;
    if (!(svg instanceof SVGElement)) return;
    const { left, width } = svg.getBoundingClientRect();
    const apart = (/** @type {[number, string]} */ [x]) => Math.abs(x - ((clientX - left) * WIDTH) / width);
    /** @type {[number, string][]} */
    const readings = JSON.parse(svg.dataset.readings ?? "");
    const [x, text] = readings.reduce((best, each) => (apart(each) < apart(best) ? each : best));
    const isOver = type === "pointermove";
    svg.querySelector(".cursor")?.setAttribute("d", isOver ? `M${x} ${TOP}V${BOTTOM}` : "");
    svg.parentElement?.querySelector("output")?.replaceChildren(isOver ? text : "");
  });
}
