// The live dashboard: what is chosen, and which parts a new frame updates.

import { showDemo } from "./demo.js";
import { DETAILS } from "./detail.js";
import { button, byId, isStyled, on, remark, show } from "./dom.js";
import { setUpEvents, showEvents } from "./events.js";
import { setUpForms, showAccount, signIn } from "./forms.js";
import { setUpHealth, showHealth } from "./health.js";
import { LAYERS } from "./layers.js";
import { showLimits, violationsDetail } from "./limits.js";
import { Live } from "./live.js";
import { NetworkMap } from "./map.js";
import { setUpOverrides, showOverrides } from "./overrides.js";
import { detailHeading, problemDetail, showProblems } from "./problems.js";
import { setUpQuality, showQuality } from "./quality.js";
import { causeOf, download, get, request } from "./rest.js";
import { setUpSearch } from "./search.js";
import { setUpStation, showStation } from "./station.js";
import { followTheme } from "./theme.js";

/** @type {Record<string, string>} */
const VIEWS = {
  map: "Map",
  station: "Station",
  health: "Meter health",
  overrides: "Overrides",
  events: "Events",
  quality: "Quality",
};
/** @type {Record<string, () => Promise<void>>} the views that need no frame */
const LISTS = {
  health: () => showHealth(state.rights),
  overrides: () => showOverrides(state.rights),
  events: () => showEvents(state.overview?.time),
  quality: showQuality,
};
const KINDS = ["problem", "violations", ...Object.keys(DETAILS)];
const [LIST_MS, SAID_MS, CHART_MS] = [4000, 12_000, 120_000]; // history changes slowly; a layout takes a while

const address = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const state = {
  view: Object.hasOwn(VIEWS, address.view) ? address.view : "map",
  station: address.station ?? "",
  choice: /** @type {Choice | null} */ (
    KINDS.includes(address.kind) ? { kind: address.kind, id: address.id ?? "" } : null
  ),
  rights: /** @type {Rights} */ ({ read: false, operate: false }),
  overview: /** @type {Overview | null} */ (null),
  opener: /** @type {Element | null} */ (null), // had the focus before the detail
  listTimer: 0,
  saidTimer: 0,
  isDemo: true,
  hasAsked: false,
};
const map = new NetworkMap(
  byId("map"),
  (choice) => choose(choice, false),
  () => showView().catch(say),
);
if (Object.hasOwn(LAYERS, address.layer)) map.layerName = address.layer;

/** @param {unknown} news */
function say(news) {
  byId("said").textContent = causeOf(news);
  clearTimeout(state.saidTimer);
  state.saidTimer = setTimeout(() => byId("said").replaceChildren(), SAID_MS);
}

async function readRights() {
  const before = state.rights;
  state.rights = await get("rights");
  showAccount(state.rights);
  if (!state.rights.read && !state.hasAsked) signIn(refresh);
  state.hasAsked = true;
  if (state.rights.read && !before.read) showList();
  return state.rights.read;
}

async function showList() {
  const { view } = state;
  clearTimeout(state.listTimer);
  if (!LISTS[view] || !state.rights.read) return;
  await LISTS[view]().catch((error) => show(byId(view), remark(`${VIEWS[view]} cannot be read: ${causeOf(error)}.`)));
  clearTimeout(state.listTimer);
  state.listTimer = setTimeout(showList, LIST_MS);
}

async function showView(travel = false) {
  const { overview, view, station, choice } = state;
  const { layerName } = map;
  history.replaceState(null, "", `#${new URLSearchParams({ view, layer: layerName, station, ...choice })}`);
  for (const id of Object.keys(VIEWS)) byId(id).hidden = id !== view;
  show(
    byId("tabs"),
    Object.entries(VIEWS).map(([id, label]) => button("view", id, label, id === view)),
  );
  if (view === "station") {
    const refused = (/** @type {unknown} */ error) =>
      show(byId(view), remark(`There is no diagram: ${causeOf(error)}.`));
    await showStation(station, choice, travel).catch(refused);
  }
  if (view === "map" && overview) map.setFrame(overview, layerName, await get(`layers/${layerName}`));
}

/** @param {boolean} travel */
async function showChoice(travel) {
  const { choice, overview } = state;
  if (overview) showProblems(overview, choice);
  /** @type {import("./detail.js").Shown} */
  let shown = { content: null, buses: [] };
  if (choice?.kind === "problem") {
    const problem = overview?.problems.find(({ key }) => key === choice.id);
    shown = { content: overview && problemDetail(problem), buses: problem?.buses ?? [] };
  } else if (choice?.kind === "violations") {
    shown.content = overview && violationsDetail(overview);
  } else if (choice) {
    shown = await DETAILS[choice.kind](choice.id, state.rights).catch((error) => ({
      content: detailHeading(causeOf(error)),
      buses: [],
    }));
  }
  if (choice !== state.choice) return;
  show(byId("detail"), shown.content);
  if (state.view !== "station" && shown.buses.length > 0) state.station = String(shown.buses[0]);
  map.choose(shown.buses, travel, shown.branch);
}

/** @param {Choice | null} choice @param {boolean} travel */
async function choose(choice, travel) {
  const [detail, focused] = [byId("detail"), document.activeElement];
  if (choice && !detail.contains(focused)) state.opener = focused;
  state.choice = choice;
  if (choice?.kind === "switch") state.view = "station";
  else if (state.view !== "station" && ["problem", "bus", "branch"].includes(choice?.kind ?? "")) state.view = "map";
  if (choice?.kind === "switch" || choice?.kind === "bus") state.station = choice.id.split(" ")[0];
  await Promise.all([showView(true).catch(say), showChoice(travel)]);
  if (choice !== state.choice) return;
  detail.scrollTop = 0;
  const isLost =
    detail.contains(focused) || [document.body, byId("search")].some((each) => each === document.activeElement);
  if (choice && isLost) detail.focus();
  if (!choice && (isLost || detail.contains(focused))) {
    const { opener } = state;
    (isStyled(opener) && opener !== document.body && opener.checkVisibility() ? opener : byId("search")).focus();
  }
}

function refresh() {
  return readRights()
    .then(() => Promise.all([showView(), showList(), showChoice(false)]))
    .catch(say);
}

/** @param {Overview} overview */
async function take(overview) {
  const isFirst = state.overview === null;
  if (overview.model !== map.picture?.chart.model) map.setChart(await get("network", CHART_MS));
  state.overview = overview;
  const demo = state.isDemo && get("demo");
  showLimits(overview);
  await Promise.all([showView(isFirst), showChoice(isFirst), demo]);
  if (demo) state.isDemo = showDemo(await demo);
}

for (const kind of KINDS) on(kind, (id) => choose({ kind, id }, true));
on("close", () => choose(null, false));
on("view", (id) => {
  state.view = id;
  showView(true).catch(say);
  showList();
});
on("station", (id) => {
  Object.assign(state, { view: "station", station: id });
  showView(true).catch(say);
});
on("download", (route) => download(route).catch(say));
on("plant", (id) =>
  request("demo", { method: "POST", body: { fault: id || null } }).then(async (r) => showDemo(await r.json()), say),
);
on(
  "theme",
  followTheme(() => map.redraw(), localStorage),
);
document.addEventListener("keydown", ({ key }) => {
  if (key === "Escape" && state.choice && !document.querySelector("dialog[open]")) choose(null, false);
});
setUpSearch();
for (const setUp of [setUpHealth, setUpEvents, setUpQuality]) setUp(showList);
setUpStation(showView);
setUpForms(refresh);
setUpOverrides((news) => {
  say(news);
  refresh();
});
showView();
new Live(readRights, take);
