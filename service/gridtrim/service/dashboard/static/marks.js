// Each abnormal thing has a shape of its own, the same on the map, in the legend and in the lists.

import { h } from "./dom.js";

const CROSS = "M-4-4L4 4M4-4L-4 4";
const BANG = "M0-4V1.5M0 4.2V4.6";

/** `outline` is filled with `colour`, and `sign` drawn on it. Both fit within 10 of the centre. */
export const MARKS = {
  outliers: { label: "meter left out", colour: "--notice", outline: "M0-8L8 0 0 8-8 0Z", sign: "", ink: "#000" },
  dead: {
    label: "dead",
    colour: "--paper",
    outline: "M-7 0a7 7 0 1 0 14 0a7 7 0 1 0-14 0",
    sign: "M-5 5L5-5",
    ink: "#888",
  },
  unobservable: {
    label: "unobservable",
    colour: "--blind",
    outline: "M-9 0a9 9 0 1 0 18 0a9 9 0 1 0-18 0",
    sign: "M-3-2.5a3 3 0 1 1 3 3v1M0 5v.3",
    ink: "#fff",
  },
  doubted: { label: "do not trust", colour: "--warning", outline: "M0-10L10 8H-10Z", sign: BANG, ink: "#000" },
  breakdown: {
    label: "breakdown",
    colour: "--critical",
    outline: "M-4-9H4L9-4V4L4 9H-4L-9 4V-4Z",
    sign: BANG,
    ink: "#fff",
  },
  wrong_status: { label: "wrong status", colour: "--status", outline: "M-8-8H8V8H-8Z", sign: CROSS, ink: "#fff" },
  overvoltage: { label: "voltage high", colour: "--limit", outline: "M0-10L9 0H4V9H-4V0H-9Z", sign: "", ink: "#fff" },
  undervoltage: { label: "voltage low", colour: "--limit", outline: "M0 10L9 0H4V-9H-4V0H-9Z", sign: "", ink: "#fff" },
  overload: { label: "", colour: "--limit", outline: "M3-10L-7 2H-1L-3 10L7-2H1Z", sign: "", ink: "#fff" },
  notice: { label: "", colour: "--paper", outline: "M-7-7H7V7H-7Z", sign: "M0-4v.3M0-.5V4", ink: "#888" },
};

/** @param {keyof MARKS} name */
export function mark(name) {
  const { colour, outline, sign, ink } = MARKS[name];
  return h(
    "svg",
    { class: "mark", viewBox: "-11 -11 22 22", "aria-hidden": true },
    h("path", { d: outline, fill: `var(${colour})`, stroke: colour === "--paper" ? ink : "#000" }),
    h("path", { d: sign, fill: "none", stroke: ink, "stroke-width": 2, "stroke-linecap": "round" }),
  );
}

/** @param {string} code @param {boolean} isOfMeters */
export function markFor(code, isOfMeters) {
  if (code === "breakdown" || code === "failed") return mark("breakdown");
  if (code in MARKS) return mark(/** @type {keyof MARKS} */ (code));
  if (["ambiguous", "settling", "degraded"].includes(code)) return mark("doubted");
  return mark(isOfMeters ? "outliers" : "notice");
}
