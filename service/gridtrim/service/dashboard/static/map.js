// The network map: its tools, its legend, and finding things on it.

import { Camera } from "./camera.js";
import { button, h, on, show } from "./dom.js";
import { LAYERS } from "./layers.js";
import { MARKS, mark } from "./marks.js";
import { Painter } from "./painter.js";
import { number } from "./words.js";

const REACH_PX = 14; // of a click
const SURROUNDINGS = 3; // branch lengths that are shown around what is found

const NO_NOTES = { wrong: new Map(), loaded: new Map(), volts: new Map() };

/** The labels that every layer shows, by id. @param {Overview} overview @returns {import("./painter.js").Notes} */
function notesOf({ marks, limits }) {
  const [loaded, volts] = [new Map(), new Map()];
  const doubt = (/** @type {{ certain: boolean }} */ each) => (each.certain ? "" : "?");
  for (const each of limits.most_loaded) loaded.set(each.id, `${number(each.value, 0)}%${doubt(each)}`);
  for (const each of limits.lowest_voltages.slice(0, 1))
    volts.set(each.id, `${each.id} lowest ${number(each.value, 3)}${doubt(each)}`);
  for (const each of limits.highest_voltages.slice(0, 1))
    volts.set(each.id, `${each.id} highest ${number(each.value, 3)}${doubt(each)}`);
  for (const each of limits.violations) {
    if (each.kind === "overload")
      loaded.set(each.element, `${number((100 * each.value) / each.limit, 0)}%${doubt(each)}`);
    else volts.set(each.element, `${number(each.value, 3)}${doubt(each)}`);
  }
  return { loaded, volts, wrong: new Map(marks.wrong_branches.map((id, k) => [id, String(marks.wrong_labels[k])])) };
}

export class NetworkMap {
  layerName = "voltage";
  /** @type {import("./painter.js").Picture | null} */
  picture = null;

  /** @param {HTMLElement} parent @param {(choice: Choice) => void} picked @param {() => void} layerChosen */
  constructor(parent, picked, layerChosen) {
    const label = "Network map. Arrow keys pan, plus and minus zoom, Enter picks what is at the centre.";
    this.canvas = /** @type {HTMLCanvasElement} */ (
      h("canvas", { tabindex: 0, role: "application", "aria-label": label })
    );
    this.tools = h("div", { class: "tools" });
    this.legend = h("div", { class: "legend" });
    parent.append(this.tools, this.canvas, this.legend);
    this.camera = new Camera(
      this.canvas,
      () => this.redraw(),
      (x, y) => {
        const choice = this.at(x, y);
        if (choice) picked(choice);
      },
    );
    new ResizeObserver(() => (this.camera.isMoved ? this.redraw() : this.showAll())).observe(this.canvas);
    on("whole", () => this.showAll());
    on("zoom", (factor) => this.camera.zoom(Number(factor)));
    on("layer", (name) => {
      this.layerName = name;
      this.showTools();
      layerChosen();
    });
    this.showTools();
  }

  showTools() {
    const layers = Object.entries(LAYERS).map(([id, { name }]) => button("layer", id, name, id === this.layerName));
    show(
      this.tools,
      layers,
      button("zoom", 1.6, "Zoom in"),
      button("zoom", 1 / 1.6, "Zoom out"),
      button("whole", "", "Whole grid"),
    );
    const names = /** @type {(keyof MARKS)[]} */ (Object.keys(MARKS)).filter((name) => MARKS[name].label).reverse();
    show(
      this.legend,
      names.map((name) =>
        h("span", { class: this.picture?.marks[name]?.length ? null : "absent" }, mark(name), MARKS[name].label),
      ),
      h(
        "span",
        { class: this.picture?.marks.overloaded?.length ? null : "absent" },
        h("i", { class: "overload" }),
        "overloaded",
      ),
      h("span", {}, "╌ open"),
      h("span", {}, LAYERS[this.layerName].key),
    );
  }

  /** @param {Chart} chart */
  setChart(chart) {
    const rowOf = new Map(chart.buses.id.map((id, row) => [id, row]));
    this.picture = {
      chart,
      rowOf,
      marks: {},
      notes: NO_NOTES,
      layer: {},
      style: LAYERS[this.layerName],
      chosen: [],
      chosenBranch: -1,
    };
    this.showAll();
  }

  /** @param {Overview} overview @param {string} name @param {Layer} layer */
  setFrame(overview, name, layer) {
    const doubted = [...new Set(overview.marks.doubted).difference(new Set(overview.marks.breakdown))];
    const [marks, notes] = [{ ...overview.marks, doubted }, notesOf(overview)];
    Object.assign(this.picture ?? {}, { marks, notes, layer, style: LAYERS[name] });
    this.showTools();
    this.redraw();
  }

  showAll() {
    if (this.picture && this.canvas.clientHeight > 0)
      this.camera.fit(this.box([...this.picture.rowOf.values()], 0), true);
  }

  /** Ring these buses, and bring them into view if asked. @param {number[]} ids @param {boolean} travel */
  choose(ids, travel, branch = 0) {
    const { picture } = this;
    if (!picture) return;
    const rows = ids.flatMap((id) => picture.rowOf.get(id) ?? []);
    [picture.chosen, picture.chosenBranch] = [branch ? [] : rows, branch - 1];
    this.canvas.dataset.chosen = ids.join(" ");
    if (travel && rows.length > 0 && this.canvas.clientHeight > 0) this.camera.fit(this.box(rows, SURROUNDINGS), false);
    this.redraw();
  }

  /** @param {number[]} rows @param {number} margin @returns {Box} */
  box(rows, margin) {
    const { x, y } = /** @type {import("./painter.js").Picture} */ (this.picture).chart.buses;
    const least = (/** @type {(row: number) => number} */ of) =>
      rows.reduce((low, row) => Math.min(low, of(row)), Infinity) - margin;
    return {
      left: least((k) => x[k]),
      right: -least((k) => -x[k]),
      bottom: least((k) => y[k]),
      top: -least((k) => -y[k]),
    };
  }

  /** The bus at this pixel, or else the branch. @param {number} px @param {number} py @returns {Choice | null} */
  at(px, py) {
    if (!this.picture) return null;
    const { buses, branches } = this.picture.chart;
    const { x, y } = this.camera.project(buses);
    const nearest = (/** @type {number[]} */ distances) =>
      distances.reduce((best, distance, k) => (distance < (distances[best] ?? REACH_PX) ? k : best), -1);
    const bus = nearest(x.map((_, k) => Math.hypot(x[k] - px, y[k] - py)));
    if (bus >= 0) return { kind: "bus", id: String(buses.id[bus]) };
    const branch = nearest(
      branches.from_row.map((a, k) => {
        const [dx, dy] = [x[branches.to_row[k]] - x[a], y[branches.to_row[k]] - y[a]];
        const along = Math.max(0, Math.min(((px - x[a]) * dx + (py - y[a]) * dy) / (dx * dx + dy * dy || 1), 1));
        return Math.hypot(x[a] + along * dx - px, y[a] + along * dy - py);
      }),
    );
    return branch >= 0 ? { kind: "branch", id: String(branch + 1) } : null;
  }

  redraw() {
    this.request ||= requestAnimationFrame(() => {
      this.request = 0;
      const { canvas, picture, camera } = this;
      if (picture && canvas.clientHeight > 0) new Painter(canvas, picture, camera.project(picture.chart.buses)).paint();
    });
  }

  request = 0;
}
