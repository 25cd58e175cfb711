// Draw one picture of the map. Whatever looks alike is one path, and what is out of view is skipped.

import { MARKS } from "./marks.js";

const LABELLED_BUSES = 160; // in view; with more, labels would hide the grid
const CELL = 7; // pixels of the raster that keeps labels apart

/**
 * @typedef {Record<"wrong" | "loaded" | "volts", Map<number, string>>} Notes
 * @typedef {{ notes: Notes, chart: Chart, rowOf: Map<number, number>, marks: Record<string, number[]>, layer: Layer,
 *   style: import("./layers.js").Style, chosen: number[], chosenBranch: number }} Picture
 */

export class Painter {
  /** @param {HTMLCanvasElement} canvas @param {Picture} picture @param {{ x: number[], y: number[] }} pixels */
  constructor(canvas, picture, { x, y }) {
    const [width, height, css] = [canvas.clientWidth, canvas.clientHeight, getComputedStyle(canvas)];
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    this.pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.picture = picture;
    this.x = x;
    this.y = y;
    this.width = width;
    this.height = height;

    this.colour = (/** @type {string} */ name) => css.getPropertyValue(name);
    this.unit = Number.parseFloat(css.fontSize) / 14;
    this.visible = x.map((_, row) => row).filter((row) => this.spans(row, row));
    this.isLabelled = this.visible.length <= (LABELLED_BUSES * width * height) / (this.unit ** 2 * 450_000);
    this.size = this.unit * (this.isLabelled ? 1 : this.visible.length > 2000 ? 0.4 : 0.6);
    /** @type {{ text: string, x: number, y: number, colour: string }[]} */
    this.labels = [];
    this.taken = new Set();
  }

  paint() {
    this.branches();
    this.buses();
    this.chosen();
    this.marks();
    this.write();
  }

  /** @param {number} a @param {number} b */
  spans(a, b) {
    const { x, y } = this;
    return (
      Math.max(x[a], x[b]) >= 0 &&
      Math.min(x[a], x[b]) <= this.width &&
      Math.max(y[a], y[b]) >= 0 &&
      Math.min(y[a], y[b]) <= this.height
    );
  }

  branches() {
    const { pen, x, y, picture } = this;
    const { from_row, to_row } = picture.chart.branches;
    const [open, overloaded] = [new Set(picture.marks.open_branches), new Set(picture.marks.overloaded)];
    const { wrong, loaded } = picture.notes;
    /** @type {Map<string, [import("./layers.js").Stroke, Path2D]>} */
    const paths = new Map();
    const twins = new Map();
    from_row.forEach((a, row) => {
      const b = to_row[row];
      if (!this.spans(a, b)) return;
      let stroke = picture.style.branch(picture.layer, row, this.isLabelled);
      if (loaded.has(row + 1)) stroke = { ...stroke, width: 3, colour: "--ranked", label: loaded.get(row + 1) };
      if (overloaded.has(row + 1)) stroke = { ...stroke, width: 6, colour: "--limit" };
      if (open.has(row + 1)) stroke = { width: 1.5, dash: [7, 6], label: "open" };
      if (wrong.has(row + 1)) stroke = { ...stroke, width: 4, colour: "--status", label: wrong.get(row + 1) };
      if (row === picture.chosenBranch) stroke = { ...stroke, width: 7, colour: stroke.colour ?? "--ink" };
      const key = `${stroke.width} ${stroke.colour} ${stroke.dash}`;
      const path = paths.get(key)?.[1] ?? new Path2D();
      paths.set(key, [stroke, path]);
      path.moveTo(x[a], y[a]);
      if (this.isLabelled) {
        const pair = Math.min(a, b) * x.length + Math.max(a, b);
        twins.set(pair, (twins.get(pair) ?? -1) + 1);
        this.middle(path, stroke, a, b, twins.get(pair));
      } else if (stroke.colour && stroke.label) {
        this.labels.push({ text: stroke.label, x: (x[a] + x[b]) / 2, y: (y[a] + y[b]) / 2, colour: stroke.colour });
      }
      path.lineTo(x[b], y[b]);
    });
    for (const [{ width, colour, dash }, path] of paths.values()) {
      [pen.lineWidth, pen.strokeStyle] = [width * (colour ? this.unit : this.size), this.colour(colour ?? "--line")];
      pen.setLineDash((dash ?? []).map((length) => length * this.unit));
      pen.stroke(path);
    }
    pen.setLineDash([]);
  }

  /** Its arrow and its label. A parallel circuit bows out. @param {Path2D} path @param {import("./layers.js").Stroke} stroke @param {number} a @param {number} b @param {number} twin */
  middle(path, { arrow, label, colour, width }, a, b, twin) {
    const length = Math.hypot(this.x[b] - this.x[a], this.y[b] - this.y[a]) || 1;
    const [dx, dy] = [(this.unit * (this.x[b] - this.x[a])) / length, (this.unit * (this.y[b] - this.y[a])) / length];
    const bow = 12 * twin * Math.sign(b - a);
    const [x, y] = [(this.x[a] + this.x[b]) / 2 - bow * dy, (this.y[a] + this.y[b]) / 2 + bow * dx];
    path.lineTo(x, y);
    for (const side of arrow ? [-1, 1] : []) {
      const back = (4 + width) * (arrow ?? 0);
      path.moveTo(x - back * (dx + 0.7 * side * dy), y - back * (dy - 0.7 * side * dx));
      path.lineTo(x, y);
    }
    if (label) this.labels.push({ text: label, x, y, colour: colour ?? "--muted" });
  }

  buses() {
    const { pen, x, y, picture } = this;
    const [paths, radius, names] = [new Map(), 4.5 * this.size, /** @type {Painter["labels"]} */ ([])];
    const doubted = new Set([...(picture.marks.doubted ?? []), ...(picture.marks.breakdown ?? [])]);
    const violated = new Set([...(picture.marks.overvoltage ?? []), ...(picture.marks.undervoltage ?? [])]);
    for (const row of this.visible) {
      const { shade, label: value } = picture.style.bus(picture.layer, row, this.isLabelled);
      const label = value && doubted.has(picture.chart.buses.id[row]) ? `${value}?` : value;
      const path = paths.get(shade) ?? new Path2D();
      paths.set(shade, path);
      path.rect(x[row] - radius, y[row] - radius, 2 * radius, 2 * radius);
      if (this.isLabelled)
        names.push({ text: String(picture.chart.buses.id[row]), x: x[row], y: y[row], colour: "--ink" });
      const id = picture.chart.buses.id[row];
      const note = picture.notes.volts.get(id);
      if (note)
        this.labels.push({ text: note, x: x[row], y: y[row], colour: violated.has(id) ? "--limit" : "--ranked" });
      else if (label) this.labels.push({ text: label, x: x[row], y: y[row], colour: "--muted" });
    }
    const isPlain = (/** @type {{ colour: string }} */ label) => label.colour === "--muted";
    this.labels = [...this.labels.filter((label) => !isPlain(label)), ...names, ...this.labels.filter(isPlain)];
    [pen.lineWidth, pen.strokeStyle] = [this.size, this.colour("--muted")];
    for (const [shade, path] of paths) {
      pen.fillStyle = `color-mix(in srgb, ${this.colour("--muted")} ${100 * shade}%, ${this.colour("--paper")})`;
      pen.fill(path);
      pen.stroke(path);
    }
  }

  chosen() {
    const { pen } = this;
    [pen.lineWidth, pen.strokeStyle] = [2 * this.unit, this.colour("--ink")];
    for (const row of this.picture.chosen) {
      pen.beginPath();
      pen.arc(this.x[row], this.y[row], 16 * this.unit, 0, 2 * Math.PI);
      pen.stroke();
    }
  }

  /** The worse come last, and so on top. Where they are many, the mildest are smaller. */
  marks() {
    const { pen, picture } = this;
    for (const [name, { colour, outline, sign, ink }] of Object.entries(MARKS)) {
      const rows = (picture.marks[name] ?? [])
        .map((id) => picture.rowOf.get(id) ?? -1)
        .filter((row) => this.spans(row, row));
      const [shape, symbol, fill] = [new Path2D(outline), new Path2D(sign), this.colour(colour)];
      const size = this.unit * (rows.length > 60 && !this.isLabelled ? 0.5 : 1);
      for (const row of rows) {
        pen.save();
        pen.transform(size, 0, 0, size, this.x[row], this.y[row]);
        [pen.fillStyle, pen.strokeStyle, pen.lineWidth, pen.lineCap] = [
          fill,
          colour === "--paper" ? ink : "#000",
          1,
          "round",
        ];
        pen.fill(shape);
        pen.stroke(shape);
        [pen.strokeStyle, pen.lineWidth] = [ink, 2];
        pen.stroke(symbol);
        pen.restore();
      }
    }
  }

  /** Take this room for a label, if it is free. @param {number} left @param {number} top @param {number} width @param {number} height */
  claim(left, top, width, height) {
    const [cells, cell] = [/** @type {number[]} */ ([]), CELL * this.unit];
    for (let i = Math.round(left / cell); i <= Math.round((left + width) / cell) - 1; i++) {
      for (let k = Math.round(top / cell); k <= Math.round((top + height) / cell) - 1; k++) cells.push(i * 4096 + k);
    }
    if (cells.some((each) => this.taken.has(each))) return false;
    for (const each of cells) this.taken.add(each);
    return true;
  }

  /** A label goes right above its place, or not at all; a value, right below. */
  write() {
    const { pen, unit } = this;
    const colours = new Map(this.labels.map(({ colour }) => [colour, ""]));
    for (const name of colours.keys()) colours.set(name, this.colour(name));
    [pen.textBaseline, pen.lineWidth, pen.strokeStyle, pen.lineJoin] = [
      "top",
      3 * unit,
      this.colour("--paper"),
      "round",
    ];
    const firstName = this.labels.findIndex(({ colour }) => colour === "--ink");
    for (const [k, { text, x, y, colour }] of this.labels.slice(0, 2000).entries()) {
      // What stands out may cover a bus, and nothing else may.
      for (const row of k === firstName ? this.visible : [])
        this.claim(this.x[row] - 4 * unit, this.y[row] - 4 * unit, 8 * unit, 8 * unit);
      pen.font = `${colour === "--muted" ? "" : "bold "}${11 * unit}px system-ui, sans-serif`;
      const width = pen.measureText(text).width;
      const [left, top] = [x - width / 2, y + unit * (colour === "--ink" ? -21 : 9)];
      if (!this.claim(left - 2, top, width + 4, 12 * unit)) continue;
      pen.fillStyle = colours.get(colour) ?? "";
      pen.strokeText(text, left, top);
      pen.fillText(text, left, top);
    }
  }
}
