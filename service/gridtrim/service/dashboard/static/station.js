// A substation's one-line diagram: busbars, switches and feeders, as reported and as estimated.

import { byId, h, remark, show } from "./dom.js";
import { meterTable } from "./problems.js";
import { get } from "./rest.js";
import { isAbnormal, number } from "./words.js";

const [COLUMN, ROW, MARGIN, LINE, LETTERS, ROOM] = [128, 52, 66, 13, 19, 72]; // ROOM is for a feeder's text
/** @type {Record<string, string>} each hangs from the point 0 0 */
const SYMBOLS = {
  line: "M0 0v10l-5-8m5 8l5-8",
  transformer: "M0 0a5 5 0 1 0 .01 0m0 6a5 5 0 1 0 .01 0",
  generator: "M0 0a8 8 0 1 0 .01 0M-4 8q2-5 4 0t4 0",
  load: "M-6 0h12l-6 11z",
  shunt: "M-7 0h14m-14 5h14m-7 0v7",
};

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

/** @param {Meter} meter @param {number} x @param {number} y @param {string} style */
function reading(meter, x, y, style) {
  const read = meter.override === "out_of_use" ? "out of use" : number(meter.measured);
  const words = `${number(meter.estimated)} ${meter.unit} (${read})${isAbnormal(meter) ? " !" : ""}`;
  return picking(
    "meter",
    meter.point,
    `Meter ${meter.point}: ${words}`,
    text(x, y, words, isAbnormal(meter) ? `${style} bad` : style),
  );
}

/** Filled if it is closed in the estimate. @param {Status} status @param {boolean} isBreaker @param {number} x @param {number} y */
function switchSymbol({ reported, estimated, forced }, isBreaker, x, y) {
  const isWrong = reported !== null && reported !== estimated;
  const style = `switch ${estimated}${isWrong ? " wrong" : ""}`;
  const source = forced ? "forced" : "reported";
  const plain =
    reported === null ? `${estimated}, no report` : forced ? `forced ${reported}` : estimated === "open" && "open";
  return [
    isBreaker
      ? h("rect", { class: style, x: x - 7, y: y - 7, width: 14, height: 14 })
      : h("circle", { class: style, cx: x, cy: y, r: 5 }),
    isWrong
      ? [text(x + 12, y + 9, `is ${estimated},`, "wrong"), text(x + 12, y + 9 + LINE, `${source} ${reported}`, "wrong")]
      : plain && text(x + 12, y + 9, plain, "state"),
  ];
}

/** @param {Feeder} feeder @param {number} x @param {number} top */
function feederAt(feeder, x, top) {
  const { kind, name, status, meters, branch, far_bus, loading } = feeder;
  const y = top + (status ? 44 : 14);
  const sign = kind === "generator" ? -1 : 1;
  const estimates = [/** @type {const} */ ([feeder.p_mw, "MW"]), /** @type {const} */ ([feeder.q_mvar, "Mvar"])];
  const title = text(x, y + 29, short(name), "centred name");
  const flows =
    meters.length > 0
      ? meters.map((meter, k) => reading(meter, x, y + 55 + LINE * k, "centred"))
      : estimates.map(([value, unit], k) =>
          text(x, y + 55 + LINE * k, `${number(value && sign * value, 1)} ${unit}`, "centred"),
        );
  const share = typeof loading === "number" ? `, ${number(loading, 0)}%` : "";
  return [
    h("path", { d: `M${x} ${top}V${y}` }),
    h("path", { d: SYMBOLS[kind], transform: `translate(${x} ${y})` }),
    status && switchSymbol(status, true, x, top + 18),
    branch ? picking("branch", branch, `Branch ${name}`, title) : h("g", {}, h("title", {}, name), title),
    far_bus === undefined
      ? text(x, y + 42, kind, "centred")
      : picking(
          "station",
          far_bus,
          `The station of bus ${far_bus}`,
          text(x, y + 42, `to bus ${far_bus}${share}`, (loading ?? 0) > 100 ? "centred over" : "centred"),
        ),
    flows,
  ];
}

/** @param {Level} level @param {Choice | null} choice */
function drawn({ bus, name, base_kv, nodes, switches, feeders, meters }, choice) {
  const bottom = nodes.find((node) => node.is_busbar && node.row > 0)?.row ?? Infinity;
  const depth = (/** @type {Feeder} */ each) => (each.status ? 44 : 14) + 55 + LINE * Math.max(each.meters.length, 2);
  const above = feeders.filter((each) => each.row < bottom).map((each) => each.row * ROW + depth(each) + LINE);
  const room = Math.max(0, ...above.map((end) => end - bottom * ROW));
  const x = (/** @type {number} */ column) => MARGIN + COLUMN * column;
  const y = (/** @type {number} */ row) => 26 + ROW * row + (row >= bottom ? room : 0);
  const width = x(Math.max(...nodes.map((node) => node.last_column), 1)) + COLUMN;
  const height = Math.max(
    ...nodes.map((node) => y(node.row) + ROOM / 3),
    ...feeders.map((each) => y(each.row) + depth(each)),
  );
  const bars = nodes.map(({ name, row, first_column, last_column, is_busbar, bus, vm_pu, quality }) => {
    const overhang = is_busbar ? 20 : 0;
    const state =
      bus === null ? "isolated" : `bus ${bus}, ${number(vm_pu, 3)} pu${quality === "good" ? "" : `, ${quality}`}`;
    return [
      h("path", {
        class: is_busbar ? "busbar" : null,
        d: `M${x(first_column) - overhang} ${y(row)}H${x(last_column) + overhang}`,
      }),
      is_busbar &&
        text(
          x(first_column) + 8,
          y(row) - 8,
          `${name}: ${state}`,
          quality === "good" || bus === null ? "name" : "name bad",
        ),
    ];
  });
  const bays = switches.map(({ column, rows, is_breaker, status, meters }) => {
    const [at, middle, id] = [x(column), y(rows[0]) + ROW / 2, `${bus} ${status.name}`];
    const label = `${status.name}: ${status.estimated}, ${status.reported ? `reported ${status.reported}` : "no report"}`;
    const isChosen = choice?.kind === "switch" && choice.id.endsWith(` ${status.name}`);
    return [
      h("path", { d: `M${at} ${y(rows[0])}V${y(rows[1])}` }),
      rows.map((row) => h("circle", { class: "joint", cx: at, cy: y(row), r: 2.5 })),
      isChosen && h("circle", { class: "chosen", cx: at, cy: middle, r: 13 }),
      picking(
        "switch",
        id,
        label,
        switchSymbol(status, is_breaker, at, middle),
        text(at + 12, middle - 4, short(status.name)),
      ),
      meters.slice(0, 2).map((meter, k) => reading(meter, at - 10, middle - 4 + LINE * k, "left")),
    ];
  });
  const content = [bars, bays, feeders.map((each) => feederAt(each, x(each.column), y(each.row)))];
  const size = { viewBox: `0 0 ${width} ${height}`, width: `${width / 13}em`, height: `${height / 13}em` };
  return [
    h("h3", {}, `Bus ${bus}: ${name}${base_kv ? `, ${number(base_kv, base_kv < 10 ? 1 : 0)} kV` : ""}`),
    h("div", { class: "wide", "data-id": bus }, h("svg", { class: "diagram", ...size }, content)),
    meterTable(meters),
  ];
}

/** @param {string} bus @param {Choice | null} choice @param {boolean} travel */
export async function showStation(bus, choice, travel) {
  const view = byId("station");
  if (!bus) return show(view, remark("Pick a bus on the map, or search for one, to see its substation."));
  /** @type {{ name: string, levels: Level[] }} */
  const { name, levels } = await get(`buses/${encodeURIComponent(bus)}/diagram`);
  show(
    view,
    h("h2", {}, `Station ${name}`),
    h(
      "p",
      { class: "muted" },
      "Squares are breakers and circles disconnectors: filled if closed, hollow if open. Lines join only at dots. Values are estimated, with the reading in brackets; ! marks a bad or missing one.",
    ),
    levels.map((level) => drawn(level, choice)),
  );
  const sought = view.querySelector(".chosen") ?? view.querySelector(".wrong");
  if (travel) sought?.scrollIntoView({ block: "center", inline: "center" });
}
