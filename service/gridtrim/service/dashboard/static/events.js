// The timeline of events, the newest first.

import { button, byId, h, link, on, remark, show, table } from "./dom.js";
import { markFor } from "./marks.js";
import { get, queried } from "./rest.js";
import { clock, duration, inWords } from "./words.js";

/** @type {Record<string, string[]>} */
const GROUPS = {
  Limits: ["overload", "overvoltage", "undervoltage"],
  Estimate: ["breakdown", "failed", "degraded", "unobservable"],
  RTUs: ["rtu_failed", "rtu_silent"],
  Statuses: ["wrong_status"],
  Overrides: ["override"],
  Restarts: ["restart"],
  "Single meters": ["outlier"],
};
const MAJOR = Object.values(GROUPS)
  .flat()
  .filter((kind) => kind !== "outlier");
/** @type {Record<string, string>} */
const TITLES = { failed: "No estimate", rtu_failed: "RTU failed", rtu_silent: "RTU silent", outlier: "Meter left out" };
const view = { group: "", search: "", isOpen: false, before: "" };

/** @param {() => void} changed */
export function setUpEvents(changed) {
  const filter = (/** @type {Partial<typeof view>} */ change) => {
    Object.assign(view, change, { before: "" });
    changed();
  };
  on("group", (group) => filter({ group }));
  on("still_on", () => filter({ isOpen: !view.isOpen }));
  byId("events").addEventListener("input", ({ target }) => {
    if (target instanceof HTMLInputElement) filter({ search: target.value.trim() });
  });
  on("before", (id) => {
    view.before = id;
    changed();
  });
}

/** @param {HistoryEvent} event */
function what({ kind, subject, cause, message, buses }) {
  const text =
    kind === "outlier"
      ? [link("meter", subject ?? ""), `: ${inWords(cause ?? "")}`]
      : (message ?? `${subject ?? ""}${cause ? `: ${inWords(cause)}` : ""}`);
  const title = TITLES[kind] ?? inWords(kind).replace(/^./, (first) => first.toUpperCase());
  return [
    markFor(kind, kind === "outlier" || kind === "rtu_failed"),
    h("b", {}, `${title}. `),
    kind !== "outlier" && buses.length > 0 && link("bus", buses[0], "Map"),
    h("span", { class: "clamped", title: message }, text),
  ];
}

/** @param {string | undefined} frame the latest frame's time */
export async function showEvents(frame) {
  const asked = JSON.stringify(view);
  const query = [
    ...(GROUPS[view.group] ?? (view.search ? [] : MAJOR)).map((kind) => ["kind", kind]),
    ...(view.search ? [["search", view.search]] : []),
    ...(view.isOpen ? [["open", "true"]] : []),
    ...(view.before ? [["before", view.before]] : []),
  ];
  /** @type {[{ events: HistoryEvent[], total: number }, { recent: string[] }]} */
  const [{ events, total }, { recent }] = await Promise.all([
    get(queried("history/events", query), 30_000),
    get("history/cases"),
  ]);
  if (asked !== JSON.stringify(view)) return;
  const now = frame ?? events[0]?.end ?? events[0]?.start ?? "";
  const ends = events.map(({ end }) => Date.parse(end ?? now));
  const [first, last] = [Math.min(...events.map(({ start }) => Date.parse(start))), Math.max(...ends)];
  const rows = events.map((event, k) => {
    const [start, scale] = [Date.parse(event.start), 99 / (last - first || 1)];
    const bar = h("rect", { x: (start - first) * scale, width: Math.max((ends[k] - start) * scale, 1), height: 1 });
    const unsaved =
      recent.includes(event.start) && link("download", queried("history/case", { time: event.start }), "Download now*");
    return [
      clock(event.start, frame ?? ""),
      event.kind === "restart"
        ? ""
        : event.end
          ? `${event.ending === "interrupted" ? "over " : ""}${duration((ends[k] - start) / 1000)}`
          : h("b", {}, "still on"),
      h("svg", { class: "span", viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": true }, bar),
      what(event),
      event.case ? link("download", `history/cases/${event.case}`, "Download") : unsaved,
    ];
  });
  show(
    byId("events"),
    h(
      "div",
      { class: "tools" },
      button("group", "", "All but single meters", view.group === ""),
      Object.keys(GROUPS).map((name) => button("group", name, name, view.group === name)),
    ),
    h(
      "div",
      { class: "tools" },
      h("input", { type: "search", placeholder: "Filter by name or word", "aria-label": "Filter the events" }),
      button("still_on", "", "Still on", view.isOpen),
      frame && button("download", "history/case", "Save the latest frame as a case"),
      view.before !== "" && button("before", "", "Newest"),
      total > events.length && button("before", events[events.length - 1].id, "Older"),
    ),
    table(["#start, UTC", "#lasted", "timeline", "event", "saved case"], rows) || remark("No events."),
    events.some((each) => !each.case && recent.includes(each.start)) &&
      remark("* Not saved: this frame is in memory for some minutes, and a restart loses it. Breakdowns are saved."),
  );
}
