// One bus, branch or meter, with its recent trend.

import { button, h, link, stressed, table } from "./dom.js";
import { whyNoButtons } from "./forms.js";
import { plot } from "./plot.js";
import { detailHeading, meterTable } from "./problems.js";
import { whyRejected } from "./rejection.js";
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

/** Flows are those at this bus's end, or else at both. @param {Detail} detail @param {number} [bus] */
function branchTable({ branches }, bus) {
  const rows = branches.flatMap((branch) =>
    /** @type {const} */ ([
      ["from", "to"],
      ["to", "from"],
    ])
      .filter(([near]) => bus === undefined || branch[`${near}_bus`] === bus)
      .map(([near, far]) => [
        link("branch", branch.id, branch.name),
        [link("bus", branch[`${near}_bus`]), " → ", link("bus", branch[`${far}_bus`])],
        number(branch[`p_${near}_mw`], 1),
        number(branch[`q_${near}_mvar`], 1),
        stressed(branch.loading === null ? "–" : `${number(branch.loading, 0)}%`, (branch.loading ?? 0) > 100),
        branch[`${near}_closed`] ? !branch[`${far}_closed`] && "far end open" : "open",
      ]),
  );
  return table(["branch", "leaving → for", "#MW", "#Mvar", "#loading", ""], rows);
}

/** @param {Detail} detail @param {Rights} rights */
function tapOf({ tap, name }, rights) {
  if (!tap) return null;
  const enter = tap.point ? link("meter", tap.point) : rights.operate && button("set_tap", name, "Enter a position");
  return h(
    "p",
    {},
    `Tap position ${tap.position}, of ${tap.first} to ${tap.last}. `,
    tap.point ? "Its point is " : "It has no point. ",
    enter,
  );
}

/** @param {Detail} detail @param {Rights} rights */
function statusTable({ statuses, substation }, rights) {
  const rows = statuses.map(({ name, point, reported, estimated, forced, suspected }) => {
    const isWrong = reported !== null && reported !== estimated;
    const force = (/** @type {boolean} */ closed) =>
      link(
        "force",
        JSON.stringify(point === null ? ["force_switch", name, closed] : ["force_status", point, closed]),
        closed ? "closed" : "open",
      );
    return [
      name,
      stressed(`${forced ? "forced " : ""}${reported ?? "no report"}`, isWrong),
      stressed(`${isWrong ? "≠ " : ""}${estimated}${suspected ? "?" : ""}`, isWrong || suspected),
      rights.operate && ["force ", force(false), " / ", force(true)],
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
    whyNoButtons(rights),
  ];
}

/** @type {Record<string, (id: string, rights: Rights) => Promise<Shown>>} */
export const DETAILS = {
  async bus(id, rights) {
    /** @type {[Detail, Trend]} */
    const [detail, { time, series }] = await Promise.all([
      get(`buses/${encodeURIComponent(id)}`),
      trendOf({ bus: id }),
    ]);
    const body = [busTable(detail), plot("Voltage, pu", time, [series.vm_pu ?? []]), branchTable(detail, Number(id))];
    return {
      buses: [Number(id)],
      content: [
        detailHeading(`Bus ${id}: ${detail.name}`),
        h("p", {}, link("station", id, "Show the station's diagram")),
        ordered(detail, rights, body),
      ],
    };
  },

  async switch(id, rights) {
    const [bus, name] = [id.slice(0, id.indexOf(" ")), id.slice(id.indexOf(" ") + 1)];
    /** @type {Detail} */
    const detail = await get(`buses/${encodeURIComponent(bus)}`);
    const own = { ...detail, substation: null, statuses: detail.statuses.filter((each) => each.name === name) };
    const place = h("p", {}, "At bus ", link("bus", bus), `: ${detail.name}.`);
    return {
      buses: [Number(bus)],
      content: [detailHeading(`Switch ${name}`), place, statusTable(own, rights), whyNoButtons(rights)],
    };
  },

  async branch(id, rights) {
    /** @type {[Detail, Trend]} */
    const [detail, { time, series }] = await Promise.all([
      get(`branches/${encodeURIComponent(id)}`),
      trendOf({ branch: id }),
    ]);
    const leaving = `Leaving bus ${detail.branches[0].from_bus}`;
    const flows = [
      plot(`${leaving}, MW`, time, [series.p_from_mw ?? []]),
      plot(`${leaving}, Mvar`, time, [series.q_from_mvar ?? []]),
    ];
    const content = [
      detailHeading(`Branch ${detail.name}`),
      ordered(detail, rights, [branchTable(detail), tapOf(detail, rights), flows, busTable(detail)]),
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
    const why =
      meter.verdict === "outlier" && (await get(queried("rejection", { point })).then(whyRejected, () => null));
    const state = { out_of_use: "An operator has taken it out of use", entered: "An operator has entered its value" };
    const content = [
      detailHeading(`Meter ${point}`),
      h(
        "p",
        {},
        `${meter.kind} of RTU ${meter.rtu} at bus `,
        link("bus", meter.bus),
        `. ${meter.override ? state[meter.override] : `Its quality is ${meter.quality}`}.`,
        meter.since && ` Left out since ${clock(meter.since, now)}.`,
      ),
      meterTable(points),
      why,
      plot(`Estimated, and measured (dashed), ${meter.unit}`, time, [series.estimated ?? [], series.measured ?? []]),
      rights.operate &&
        meter.kind !== "status" &&
        h(
          "p",
          {},
          button("disable_point", point, "Take out of use"),
          " ",
          button("disable_rtu", meter.rtu, "Take its RTU out of use"),
          " ",
          button("set_value", JSON.stringify([point, meter.unit]), "Enter a value"),
        ),
      whyNoButtons(rights),
    ];
    return { content, buses: [meter.bus] };
  },
};
