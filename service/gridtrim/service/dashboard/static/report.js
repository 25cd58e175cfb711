// The report of a replay: the dashboard's parts, on data that stand in the page.

import { showBanner } from "./banner.js";
import { byId, h, on, show, table } from "./dom.js";
import { showLimits, violationsDetail } from "./limits.js";
import { NetworkMap } from "./map.js";
import { plot } from "./plot.js";
import { detailHeading, problemDetail, showProblems } from "./problems.js";
import { followTheme } from "./theme.js";
import { clock, counted, duration, inWords, number, percent } from "./words.js";

/** @type {Replay} */
const { chart, frames, offenders, first, time, series, gaps, statuses } = JSON.parse(byId("data").textContent ?? "");
const picker = /** @type {HTMLSelectElement} */ (byId("frame"));
const map = new NetworkMap(byId("map"), showElement, () => showFrame(null));
const [total, last] = [Object.values(statuses).reduce((sum, count) => sum + count), time[time.length - 1]];
const CAPTIONS = {
  status: "Status",
  outliers: "Meters left out",
  doubted: "Doubted buses",
  wrong_statuses: "Wrong statuses",
  unobservable: "Unobservable buses",
  violations: "Violations of limits",
  loading: "Highest loading, %",
  solve_ms: "Time to solve, ms",
};

/** @param {Choice | null} choice */
function showFrame(choice) {
  const { overview, layers } = frames[picker.selectedIndex];
  const problem = overview.problems.find(({ key }) => key === choice?.id);
  showBanner(overview, null, null);
  showLimits(overview);
  showProblems(overview, choice);
  show(byId("detail"), problem && problemDetail(problem));
  map.setFrame(overview, map.layerName, layers[map.layerName]);
  map.choose(problem?.buses ?? [], true);
}

/** @param {Choice} choice */
function showElement({ kind, id }) {
  const { voltage, flows } = frames[picker.selectedIndex].layers;
  const row = kind === "bus" ? chart.buses.id.indexOf(Number(id)) : Number(id) - 1;
  const [title, value] =
    kind === "bus"
      ? [`Bus ${id}: ${chart.buses.name[row]}`, `${number(voltage.vm_pu?.[row], 3)} pu`]
      : [`Branch ${chart.branches.name[row]}`, `${number(flows.p_mw?.[row], 1)} MW at the from end`];
  show(byId("detail"), detailHeading(title), h("p", {}, value));
  map.choose(kind === "bus" ? [Number(id)] : [], false, kind === "bus" ? 0 : Number(id));
}

document.title = `gridtrim report · ${frames[0].overview.grid}`;
show(
  byId("summary"),
  h("h1", {}, `Replay of ${frames[0].overview.grid}`),
  h(
    "p",
    {},
    `A record, not live data: ${counted(total, "frame")} from ${clock(first, "")} to ${clock(last, first)} UTC. `,
    Object.entries(statuses)
      .map(([status, count]) => `${number(count, 0)} ${status}`)
      .join(", "),
    ".",
  ),
  gaps.length > 0 &&
    h(
      "p",
      { class: "abnormal" },
      `${counted(gaps.length, "gap")} with no data: `,
      gaps
        .slice(0, 10)
        .map(([from, to]) => `${duration((Date.parse(to) - Date.parse(from)) / 1000)} from ${clock(from, last)}`)
        .join(", "),
      gaps.length > 10 ? " and more." : ".",
    ),
);
show(
  byId("course"),
  Object.entries(CAPTIONS).map(([name, caption]) =>
    plot(caption, time, [series[name]], {
      floor: 0,
      gaps,
      levels: name === "status" ? Object.keys(statuses) : undefined,
    }),
  ),
);
show(
  picker,
  frames.map(({ overview }) =>
    h(
      "option",
      {},
      `${clock(overview.time, last)} ${overview.status}: ${overview.problems[0]?.title ?? "no problems"}`,
    ),
  ),
);
show(
  byId("offenders"),
  h("h2", {}, offenders.length > 0 ? "The meters that were left out most often" : "No meter was left out"),
  table(
    ["meter", "RTU", "#frames", "#share", "last cause"],
    offenders.map((each) => [
      each.point,
      each.rtu,
      number(each.frames, 0),
      percent(each.frames / total),
      inWords(each.cause),
    ]),
  ),
);
const ranks = frames.map(({ overview }) => Object.keys(statuses).indexOf(overview.status));
picker.selectedIndex = ranks.indexOf(Math.max(...ranks));
picker.addEventListener("change", () => {
  showFrame(null);
  map.showAll();
});
on("problem", (id) => showFrame({ kind: "problem", id }));
for (const kind of ["bus", "branch"]) on(kind, (id) => showElement({ kind, id }));
on("violations", () => show(byId("detail"), violationsDetail(frames[picker.selectedIndex].overview)));
on("close", () => showFrame(null));
followTheme(() => map.redraw(), null);
map.setChart(chart);
showFrame(null);
