// A substation's one-line diagram: busbars, switches and feeders, as reported and as estimated.

import { button, byId, h, on, remark, show } from "./dom.js";
import { meterTable } from "./problems.js";
import { get } from "./rest.js";
import { isAbnormal, number } from "./words.js";

const [COLUMN, ROW, MARGIN, LINE, LETTERS] = [128, 52, 26, 13, 18];
/** @type {Record<string, string>} each hangs from the point 0 0 */
const SYMBOLS = {
  line: "M0 0v10l-5-8m5 8l5-8",
  transformer: "M0 0a5 5 0 1 0 .01 0m0 6a5 5 0 1 0 .01 0",
  generator: "M0 0a8 8 0 1 0 .01 0M-4 8q2-5 4 0t4 0",
  load: "M-6 0h12l-6 11z",
  shunt: "M-7 0h14m-14 5h14m-7 0v7",
};

const view = { fits: false };

/** @param {() => void} changed */
export const setUpStation = (changed) =>
  on("fit", () => {
    view.fits = !view.fits;
    changed();
  });

/** Its end tells a name from its neighbours'. @param {string} name */
const short = (name) => (name.length > LETTERS ? `…${name.slice(1 - LETTERS)}` : name);

/** @param {string} kind @param {string | number} id @param {string} label @param {Child[]} children */
const picking = (kind, id, label, ...children) =>
  h(
    "g",
    { "data-do": kind, "data-id": id, tabindex: 0, role: "button", "aria-label": label },
    h("title", {}, label),
    children,
  );

/** @param {number} x @param {number} y @param {Child} words @param {string | null} [style] */
const text = (x, y, words, style = null) => h("text", { x, y, class: style }, words);

/** @param {Meter} meter @param {number} x @param {number} y */
function reading(meter, x, y) {
  const read = meter.override === "out_of_use" ? "out of use" : number(meter.measured);
  const words = `${number(meter.estimated)} ${meter.unit} (${read})${isAbnormal(meter) ? " !" : ""}`;
  return picking(
    "meter",
    meter.point,
    `Meter ${meter.point}: ${words}`,
    text(x, y, words, isAbnormal(meter) ? "bad" : null),
  );
}

/** @param {Status} status */
const isWrong = ({ reported, estimated, suspected }) => suspected || (reported !== null && reported !== estimated);

/** What is to be said of a status, in short lines. @param {Status | null} status @returns {string[]} */
function statusLines(status) {
  if (!status) return [];
  const { reported, estimated, forced, suspected } = status;
  const source = reported === null ? "no report" : `${forced ? "forced" : "reported"} ${reported}`;
  if (suspected) return [`may be ${(reported ?? estimated) === "open" ? "closed" : "open"},`, source];
  if (isWrong(status)) return [`is ${estimated},`, source];
  return reported === null || forced ? [source] : estimated === "open" ? ["open"] : [];
}

/** Filled if it is closed in the estimate. @param {Status} status @param {boolean} isBreaker @param {number} x @param {number} y */
function switchSymbol(status, isBreaker, x, y) {
  const style = `switch ${status.estimated}${isWrong(status) ? " wrong" : ""}`;
  const emphasis = isWrong(status) ? "wrong" : status.reported === null ? null : "state";
  return [
    isBreaker
      ? h("rect", { class: style, x: x - 7, y: y - 7, width: 14, height: 14 })
      : h("circle", { class: style, cx: x, cy: y, r: 5 }),
    statusLines(status).map((words, k) => text(x + 12, y + 9 + LINE * k, words, emphasis)),
  ];
}

/** From its node to its symbol. @param {Feeder} feeder */
const stem = ({ status }) => (status ? 48 : 14);

/** With its text. @param {Feeder} feeder */
const depth = (feeder) => stem(feeder) + 55 + LINE * Math.max(feeder.meters.length, 2);

/** @param {Feeder} feeder @param {number} x @param {number} top */
function feederAt(feeder, x, top) {
  const { kind, name, status, meters, branch, far_bus, loading, p_mw, q_mvar } = feeder;
  const [left, y] = [x - 8, top + stem(feeder)];
  const signed = (/** @type {number | null} */ value) => number(value && (kind === "generator" ? -value : value), 1);
  const title = text(left, y + 29, short(name), "name");
  const share = typeof loading === "number" ? `, ${number(loading, 0)}%` : "";
  const far = text(left, y + 42, `to bus ${far_bus}${share}`, (loading ?? 0) > 100 ? "over" : null);
  return [
    h("path", { d: `M${x} ${top}V${y}` }),
    h("path", { d: SYMBOLS[kind], transform: `translate(${x} ${y})` }),
    status && switchSymbol(status, true, x, top + 18),
    branch ? picking("branch", branch, `Branch ${name}`, title) : h("g", {}, h("title", {}, name), title),
    far_bus === undefined
      ? text(left, y + 42, kind)
      : picking("station", far_bus, `The station of bus ${far_bus}`, far),
    meters.map((meter, k) => reading(meter, left, y + 55 + LINE * k)),
    meters.length === 0 && [
      text(left, y + 55, `${signed(p_mw)} MW`),
      text(left, y + 55 + LINE, `${signed(q_mvar)} Mvar`),
    ],
  ];
}

/** @param {Level} level @param {Choice | null} choice */
function drawn({ bus, name, base_kv, nodes, switches, feeders, meters }, choice) {
  const rowHeight = ROW + LINE * Math.max(0, ...switches.map((each) => each.meters.length));
  const bottom = nodes.find((node) => node.is_busbar && node.row > 0)?.row ?? Infinity;
  const above = feeders.filter((each) => each.row < bottom).map((each) => each.row * rowHeight + depth(each) + LINE);
  const room = Math.max(LINE, ...above.map((end) => end - bottom * rowHeight));
  const x = (/** @type {number} */ column) => MARGIN + COLUMN * column;
  const y = (/** @type {number} */ row) => MARGIN + rowHeight * row + (row >= bottom ? room : 0);
  const width = x(Math.max(...nodes.map((node) => node.last_column), 1)) + COLUMN;
  const height = Math.max(
    ...nodes.map((node) => y(node.row) + MARGIN),
    ...feeders.map((each) => y(each.row) + depth(each)),
  );
  const bars = nodes.map(({ row, first_column, last_column, is_busbar }) => {
    const overhang = is_busbar ? 20 : 0;
    return h("path", {
      class: is_busbar ? "busbar" : null,
      d: `M${x(first_column) - overhang} ${y(row)}H${x(last_column) + overhang}`,
    });
  });
  const busbars = nodes
    .filter((node) => node.is_busbar)
    .map(({ name, row, first_column, bus, vm_pu, quality }) => {
      const state = bus === null ? "isolated" : `${number(vm_pu, 3)} pu${quality === "good" ? "" : `, ${quality}`}`;
      return text(
        x(first_column) + 8,
        y(row) - 8,
        `${name}: ${state}`,
        quality === "good" || bus === null ? "name" : "name bad",
      );
    });
  const isBranching = (/** @type {number} */ row, /** @type {number} */ column) =>
    nodes.some(
      ({ row: own, first_column: first, last_column: last }) =>
        own === row && first < last && first <= column && column <= last,
    );
  const bays = switches.map(({ column, rows, is_breaker, status, meters }) => {
    const [at, middle] = [x(column), y(rows[0]) + ROW / 2];
    const label = `${status.name}: ${status.estimated}, ${status.reported ? `reported ${status.reported}` : "no report"}`;
    const isChosen = choice?.kind === "switch" && choice.id.endsWith(` ${status.name}`);
    return [
      h("path", { d: `M${at} ${y(rows[0])}V${y(rows[1])}` }),
      rows
        .filter((row) => isBranching(row, column))
        .map((row) => h("circle", { class: "joint", cx: at, cy: y(row), r: 2.5 })),
      isChosen && h("circle", { class: "chosen", cx: at, cy: middle, r: 13 }),
      picking(
        "switch",
        `${bus} ${status.name}`,
        label,
        switchSymbol(status, is_breaker, at, middle),
        text(at + 12, middle - 4, short(status.name)),
      ),
      meters.map((meter, k) => reading(meter, at + 12, middle + 9 + LINE * (k + statusLines(status).length))),
    ];
  });
  const content = [bars, bays, feeders.map((each) => feederAt(each, x(each.column), y(each.row))), busbars];
  const size = { viewBox: `0 0 ${width} ${height}`, width: `${width / 13}em`, height: `${height / 13}em` };
  return [
    h("h3", {}, `Bus ${bus}: ${name}${base_kv ? `, ${number(base_kv, base_kv < 10 ? 1 : 0)} kV` : ""}`),
    width > byId("station").clientWidth &&
      !view.fits &&
      remark("It goes on to the right: scroll, or fit it to the width."),
    h(
      "div",
      { class: view.fits ? "wide fitted" : "wide", "data-id": bus },
      h("svg", { class: "diagram", ...size }, content),
    ),
    meterTable(meters),
  ];
}

/** @param {string} bus @param {Choice | null} choice @param {boolean} travel */
export async function showStation(bus, choice, travel) {
  const section = byId("station");
  if (!bus) return show(section, remark("Pick a bus on the map, or search for one, to see its substation."));
  /** @type {{ name: string, levels: Level[] }} */
  const { name, levels } = await get(`buses/${encodeURIComponent(bus)}/diagram`);
  show(
    section,
    h("div", { class: "heading" }, h("h2", {}, `Station ${name}`), button("fit", "", "Fit to the width", view.fits)),
    h(
      "p",
      { class: "muted" },
      "Squares are breakers and circles disconnectors: filled if closed, hollow if open. Lines join only at dots. Values are estimated, with the reading in brackets; ! marks a bad or missing one.",
    ),
    levels.map((level) => drawn(level, choice)),
  );
  const sought = section.querySelector(".chosen") ?? section.querySelector(".wrong");
  if (travel) sought?.scrollIntoView({ block: "center", inline: "center" });
}
