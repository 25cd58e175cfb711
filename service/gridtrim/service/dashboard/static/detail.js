// One bus, branch or meter, with its recent trend.

import { button, h, link, stressed, table } from "./dom.js";
import { plot } from "./plot.js";
import { detailHeading, meterTable } from "./problems.js";
import { get, queried } from "./rest.js";
import { clock, number } from "./words.js";

/** @typedef {{ content: Child, buses: number[], branch?: number }} Shown */

/** The detail stands without it, should history be degraded. @param {Record<string, string>} query @returns {Promise<Trend>} */
const trendOf = (query) => get(queried("history/trend", query)).catch(() => ({ time: [], series: {} }));

/** @param {Detail} detail */
const busTable = ({ buses }) =>
  table(
    ["bus", "#pu", "#kV", "#degrees", "#MW in", "#Mvar in", "quality"],
    buses.map((bus) => [
      bus.id,
      number(bus.vm_pu, 3),
      number(bus.vm_kv, 1),
      number(bus.va_deg, 1),
      number(bus.p_mw, 1),
      number(bus.q_mvar, 1),
      stressed(bus.quality, bus.quality !== "good"),
    ]),
  );

/** @param {Detail} detail */
const branchTable = ({ branches }) =>
  table(
    ["branch", "from → to", "#MW", "#Mvar", "#loading", ""],
    branches.map((branch) => [
      link("branch", branch.id, branch.name),
      [link("bus", branch.from_bus), " → ", link("bus", branch.to_bus)],
      number(branch.p_from_mw, 1),
      number(branch.q_from_mvar, 1),
      stressed(branch.loading === null ? "–" : `${number(branch.loading, 0)}%`, (branch.loading ?? 0) > 100),
      branch.from_closed && branch.to_closed ? "" : "open",
    ]),
  );

/** @param {Detail} detail @param {Rights} rights */
function statusTable({ statuses, substation }, rights) {
  const rows = statuses.map(({ name, point, reported, estimated, forced }) => {
    const isWrong = reported !== null && reported !== estimated;
    return [
      name,
      stressed(`${forced ? "forced " : ""}${reported ?? "no report"}`, isWrong),
      stressed(isWrong ? `≠ ${estimated}` : estimated, isWrong),
      rights.operate &&
        point !== null && ["force ", link("force_open", point, "open"), " / ", link("force_closed", point, "closed")],
    ];
  });
  const title = substation ? `Switches of ${substation}` : "Statuses";
  return rows.length > 0 && [h("h3", {}, title), table(["switch", "reported", "estimated", ""], rows)];
}

/** What is wrong comes first. @param {Detail} detail @param {Rights} rights @param {Child} rest */
function ordered(detail, rights, rest) {
  const [first, statuses] = [detail.statuses[0], statusTable(detail, rights)];
  const isWrong = first?.reported && first.reported !== first.estimated;
  const meters = detail.meters.toSorted((a, b) => Number(a.verdict === "good") - Number(b.verdict === "good"));
  return [
    isWrong && statuses,
    rest,
    meters.length > 0 && h("h3", {}, "Meters"),
    meterTable(meters),
    !isWrong && statuses,
  ];
}

/** @type {Record<string, (id: string, rights: Rights) => Promise<Shown>>} */
export const DETAILS = {
  async bus(id, rights) {
    /** @type {[Detail, Trend]} */
    const [detail, { time, series }] = await Promise.all([get(`buses/${id}`), trendOf({ bus: id })]);
    const body = [busTable(detail), plot("Voltage, pu", time, [series.vm_pu ?? []]), branchTable(detail)];
    return {
      buses: [Number(id)],
      content: [detailHeading(`Bus ${id}: ${detail.name}`), ordered(detail, rights, body)],
    };
  },

  async branch(id, rights) {
    /** @type {[Detail, Trend]} */
    const [detail, { time, series }] = await Promise.all([get(`branches/${id}`), trendOf({ branch: id })]);
    const flows = plot("At the from end: MW, and Mvar (dashed)", time, [
      series.p_from_mw ?? [],
      series.q_from_mvar ?? [],
    ]);
    const content = [
      detailHeading(`Branch ${detail.name}`),
      ordered(detail, rights, [branchTable(detail), flows, busTable(detail)]),
    ];
    return { content, buses: [detail.branches[0].from_bus, detail.branches[0].to_bus], branch: Number(id) };
  },

  async meter(point, rights) {
    /** @type {[{ points: Meter[], time: string }, Trend]} */
    const [{ points, time: now }, { time, series }] = await Promise.all([
      get(queried("points", { point })),
      trendOf({ point }),
    ]);
    const [meter] = points;
    if (!meter) return { buses: [], content: [detailHeading(point), h("p", {}, "The points file has no such point.")] };
    const content = [
      detailHeading(`Meter ${point}`),
      h(
        "p",
        {},
        `${meter.kind} of RTU ${meter.rtu} at bus `,
        link("bus", meter.bus),
        `. Its quality is ${meter.quality}.`,
        meter.since && ` Left out since ${clock(meter.since, now)}.`,
      ),
      meterTable(points),
      plot(`Estimated, and measured (dashed), ${meter.unit}`, time, [series.estimated ?? [], series.measured ?? []]),
      rights.operate &&
        meter.kind !== "status" &&
        h(
          "p",
          {},
          button("disable_point", point, "Take out of use"),
          " ",
          button("disable_rtu", meter.rtu, "Take its RTU out of use"),
        ),
    ];
    return { content, buses: [meter.bus] };
  },
};
