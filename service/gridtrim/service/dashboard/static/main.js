// The live dashboard: what is chosen, and which parts a new frame updates.

import { showDemo } from "./demo.js";
import { DETAILS } from "./detail.js";
import { button, byId, h, on, show } from "./dom.js";
import { setUpEvents, showEvents } from "./events.js";
import { setUpForms, showAccount, signIn } from "./forms.js";
import { setUpHealth, showHealth, workList } from "./health.js";
import { Live } from "./live.js";
import { NetworkMap } from "./map.js";
import { detailHeading, problemDetail, showProblems } from "./problems.js";
import { causeOf, download, get, request } from "./rest.js";
import { setUpSearch } from "./search.js";
import { followTheme } from "./theme.js";

const VIEWS = { map: "Map", health: "Meter health", events: "Events" };
const [LIST_MS, SAID_MS, CHART_MS] = [4000, 8000, 120_000]; // history changes slowly; a layout takes a while

const state = {
  view: "map",
  rights: /** @type {Rights} */ ({ read: false, operate: false }),
  overview: /** @type {Overview | null} */ (null),
  choice: /** @type {Choice | null} */ (null),
  listedAt: -Infinity,
  saidTimer: 0,
  isDemo: true,
  hasAsked: false,
};
const map = new NetworkMap(
  byId("map"),
  (choice) => choose(choice, false),
  () => showView().catch(say),
);

/** @param {unknown} news */
function say(news) {
  byId("said").textContent = causeOf(news);
  clearTimeout(state.saidTimer);
  state.saidTimer = setTimeout(() => byId("said").replaceChildren(), SAID_MS);
}

async function readRights() {
  state.rights = await get("rights");
  showAccount(state.rights);
  if (!state.rights.read && !state.hasAsked) signIn(refresh);
  state.hasAsked = true;
  return state.rights.read;
}

async function showView() {
  const { overview, view } = state;
  for (const id of Object.keys(VIEWS)) byId(id).hidden = id !== view;
  show(
    byId("tabs"),
    Object.entries(VIEWS).map(([id, label]) => button("view", id, label, id === view)),
  );
  if (!overview) return;
  const { layerName } = map;
  if (view === "map") return map.setFrame(overview, layerName, await get(`layers/${layerName}`));
  if (performance.now() - state.listedAt < LIST_MS) return;
  state.listedAt = performance.now();
  (view === "health" ? showHealth(state.rights) : showEvents(overview.time)).catch((error) =>
    show(byId(view), h("p", { class: "tools" }, `History is not available: ${causeOf(error)}.`)),
  );
}

/** @param {boolean} travel */
async function showChoice(travel) {
  const { choice, overview } = state;
  if (overview) showProblems(overview, choice);
  /** @type {import("./detail.js").Shown} */
  let shown = { content: null, buses: [] };
  if (choice?.kind === "problem") {
    const problem = overview?.problems.find(({ key }) => key === choice.id);
    shown = { content: problemDetail(problem), buses: problem?.buses ?? [] };
  } else if (choice) {
    shown = await DETAILS[choice.kind](choice.id, state.rights).catch((error) => ({
      content: detailHeading(causeOf(error)),
      buses: [],
    }));
  }
  if (choice !== state.choice) return;
  show(byId("detail"), shown.content);
  map.choose(shown.buses, travel, shown.branch);
}

/** @param {Choice | null} choice @param {boolean} travel */
async function choose(choice, travel) {
  state.choice = choice;
  if (choice?.kind === "problem" || choice?.kind === "bus" || choice?.kind === "branch") state.view = "map";
  await Promise.all([showView().catch(say), showChoice(travel)]);
  byId("detail").scrollTop = 0;
  if (choice && document.activeElement === document.body) byId("detail").querySelector("button")?.focus();
}

function refresh() {
  state.listedAt = -Infinity;
  return readRights()
    .then(() => Promise.all([showView(), showChoice(false)]))
    .catch(say);
}

/** @param {Overview} overview */
async function take(overview) {
  if (overview.model !== map.picture?.chart.model) map.setChart(await get("network", CHART_MS));
  state.overview = overview;
  const demo = state.isDemo && get("demo");
  await Promise.all([showView(), showChoice(false), demo]);
  if (demo) state.isDemo = showDemo(await demo);
}

for (const kind of ["problem", ...Object.keys(DETAILS)]) on(kind, (id) => choose({ kind, id }, true));
on("close", () => choose(null, false));
on("view", (id) => {
  state.view = id;
  refresh();
});
on("csv", () => download(workList()).catch(say));
on("download", (route) => download(route).catch(say));
on("plant", (id) =>
  request("demo", { method: "POST", body: { fault: id || null } }).then(async (r) => showDemo(await r.json()), say),
);
on(
  "theme",
  followTheme(() => map.redraw(), localStorage),
);
document.addEventListener("keydown", ({ key }) => {
  if (key === "Escape" && !document.querySelector("dialog[open]")) choose(null, false);
});
setUpSearch(() => map.picture?.chart);
setUpHealth(refresh);
setUpEvents(refresh);
setUpForms((news) => {
  say(news);
  refresh();
}, refresh);
showView();
new Live(readRights, take);
