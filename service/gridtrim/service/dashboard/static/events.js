// The timeline of events, the newest first.

import { button, byId, h, link, on, show, table } from "./dom.js";
import { markFor } from "./marks.js";
import { get, queried } from "./rest.js";
import { clock, duration, inWords } from "./words.js";

const MAJOR = ["rtu_failed", "rtu_silent", "wrong_status", "breakdown", "failed", "unobservable", "override"];
const view = { withMeters: false, before: "" };

/** @param {() => void} changed */
export function setUpEvents(changed) {
  on("with_meters", () => {
    [view.withMeters, view.before] = [!view.withMeters, ""];
    changed();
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
      : (message ?? `${inWords(kind)} ${subject ?? ""}`);
  return [
    markFor(kind, kind === "outlier" || kind === "rtu_failed"),
    text,
    kind !== "outlier" && buses.length > 0 && [" ", link("bus", buses[0], "Map")],
  ];
}

/** @param {string} now the latest frame's time */
export async function showEvents(now) {
  const query = [
    ...(view.withMeters ? [] : MAJOR.map((kind) => ["kind", kind])),
    ...(view.before ? [["before", view.before]] : []),
  ];
  /** @type {[{ events: HistoryEvent[], total: number }, { recent: string[] }]} */
  const [{ events, total }, { recent }] = await Promise.all([
    get(queried("history/events", query), 30_000),
    get("history/cases"),
  ]);
  const ends = events.map(({ end }) => Date.parse(end ?? now));
  const [first, last] = [Math.min(...events.map(({ start }) => Date.parse(start))), Math.max(...ends)];
  const rows = events.map((event, k) => {
    const [start, scale] = [Date.parse(event.start), 99 / (last - first || 1)];
    const bar = h("rect", { x: (start - first) * scale, width: Math.max((ends[k] - start) * scale, 1), height: 1 });
    const saved = event.case
      ? `history/cases/${event.case}`
      : recent.includes(event.start) && queried("history/case", { time: event.start });
    return [
      clock(event.start, now),
      event.end
        ? `${event.ending === "interrupted" ? "over " : ""}${duration((ends[k] - start) / 1000)}`
        : h("b", {}, "still on"),
      h("svg", { class: "span", viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": true }, bar),
      what(event),
      saved && link("download", saved, "Download"),
    ];
  });
  show(
    byId("events"),
    h(
      "div",
      { class: "tools" },
      button("with_meters", "", "Single meters too", view.withMeters),
      button("download", "history/case", "Save the latest frame as a case"),
      view.before !== "" && button("before", "", "Newest"),
      total > events.length && button("before", events[events.length - 1].id, "Older"),
    ),
    table(["#start, UTC", "#lasted", "timeline", "event", "saved case"], rows) ||
      h("p", { class: "tools muted" }, "No events."),
  );
}
