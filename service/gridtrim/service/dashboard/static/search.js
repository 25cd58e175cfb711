// Find a bus or a branch in the chart, and a meter in the service.

import { button, byId, h, show } from "./dom.js";
import { get, queried } from "./rest.js";

const EACH = 5;

/** An exact match comes first. @param {string[]} names @param {string} text */
function matches(names, text) {
  const rows = names.flatMap((name, row) => (name.toLowerCase().includes(text) ? [row] : []));
  return rows.sort((a, b) => names[a].length - names[b].length).slice(0, EACH);
}

/** @param {() => Chart | undefined} chartOf */
export function setUpSearch(chartOf) {
  const [input, found] = [/** @type {HTMLInputElement} */ (byId("search")), byId("found")];
  let timer = 0;

  /** @param {Meter[] | null} meters null while they are looked for */
  function list(meters) {
    const [text, chart] = [input.value.trim().toLowerCase(), chartOf()];
    if (!text || !chart) return show(found);
    const { buses, branches } = chart;
    const rows = new Set([...matches(buses.id.map(String), text), ...matches(buses.name, text)]);
    const hits = [
      ...[...rows]
        .slice(0, EACH)
        .map((row) => button("bus", buses.id[row], `Bus ${buses.id[row]}: ${buses.name[row]}`)),
      ...matches(branches.name, text).map((row) => button("branch", row + 1, `Branch ${branches.name[row]}`)),
      ...(meters ?? []).map(({ point }) => button("meter", point, `Meter ${point}`)),
    ];
    show(found, hits.length > 0 || !meters ? hits : h("p", {}, "Nothing has that name."));
  }

  input.addEventListener("input", () => {
    list(null);
    clearTimeout(timer);
    const search = input.value.trim();
    timer = setTimeout(async () => {
      const { points } = search
        ? await get(queried("points", { search, limit: EACH })).catch(() => ({}))
        : { points: [] };
      if (search === input.value.trim()) list(points ?? []);
    }, 250);
  });
  found.addEventListener("click", () =>
    setTimeout(() => {
      input.value = "";
      show(found);
    }),
  );
  input.parentElement?.addEventListener("keydown", (event) => {
    const stops = [input, ...found.querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) stops[stops.indexOf(/** @type {HTMLInputElement} */ (event.target)) + step]?.focus();
    if (event.key === "Enter" && event.target === input) stops[1]?.click();
    if (event.key === "Escape") show(found);
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    input.focus();
  });
}
