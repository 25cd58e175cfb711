// The operator's overrides: the list, making one and ending one, and saying what really became of it.

import { button, byId, h, on, remark, show, table } from "./dom.js";
import { ask, whyNoButtons } from "./forms.js";
import { causeOf, get, queried, Refusal, request } from "./rest.js";
import { clock } from "./words.js";

const [CHECKS, CHECK_MS] = [8, 1000]; // of the list, after a request that got no answer
const NOT_STORED = "The overrides could not be stored: a restart of the service loses them.";
/** @type {Record<string, string>} */
const NOUNS = { disable_rtu: "RTU ", force_switch: "Switch ", set_tap: "Tap of " };
/** @type {Override[]} */
let listed = [];

/** @param {Override} each */
function described({ action, target, closed, value }) {
  const state =
    closed !== null ? `forced ${closed ? "closed" : "open"}` : value !== null ? `set to ${value}` : "out of use";
  return `${NOUNS[action] ?? ""}${target} ${state}`;
}

/** @param {Rights} rights */
export async function showOverrides(rights) {
  /** @type {{ overrides: Override[], durable: boolean }} */
  const { overrides, durable } = await get("overrides");
  listed = overrides;
  const rows = overrides.map((each) => [
    described(each),
    each.reason,
    each.operator,
    clock(each.since, ""),
    clock(each.expires, ""),
    rights.operate && button("end", `${each.id} ${each.since}`, "End"),
  ]);
  show(
    byId("overrides"),
    !durable && overrides.length > 0 && h("p", { class: "remark abnormal" }, NOT_STORED),
    table(["override", "reason", "by", "#since, UTC", "#until, UTC", ""], rows) || remark("No override is in force."),
    whyNoButtons(rights) || remark("To make one, pick a meter, a switch or a transformer."),
  );
}

/**
 * A request that gets no answer may still take effect, and then only the list tells.
 * @param {Promise<Response>} sent @param {(overrides: Override[]) => boolean} hasWorked @param {(news: string) => void} tell
 * @returns {Promise<{ durable?: boolean }>}
 */
async function confirmed(sent, hasWorked, tell) {
  try {
    await sent;
    return await get("overrides").catch(() => ({}));
  } catch (error) {
    if (!(error instanceof Refusal && (error.status === 0 || error.status >= 500))) throw error;
    tell("No confirmation yet. Checking whether it has taken effect…");
    for (let check = 0; check < CHECKS; check++) {
      const list = await get("overrides").catch(() => null);
      if (list && hasWorked(list.overrides)) return list;
      await new Promise((done) => setTimeout(done, CHECK_MS));
    }
    throw new Error(
      `Not confirmed (${causeOf(error)}). It may still take effect: look at Overrides before you try again.`,
    );
  }
}

/** @param {{ action: string, target: string, closed?: boolean }} what @param {string} title @param {(news: string) => void} done */
function add(what, title, done) {
  const field = byId("value-field");
  field.hidden = !what.action.startsWith("set_");
  field.querySelector("input")?.toggleAttribute("disabled", field.hidden);
  let replace = false;
  ask("override", title, async (fields, tell, relabel) => {
    const numbers = { expires_in_s: Number(fields.expires_in_s), value: field.hidden ? null : Number(fields.value) };
    const body = { ...fields, ...what, ...numbers, replace };
    /** @type {Override[]} */
    const before = (await get("overrides")).overrides;
    const isNew = (/** @type {Override} */ each) =>
      each.action === what.action &&
      each.target === what.target &&
      each.reason === fields.reason.trim() &&
      !before.some(({ since }) => since === each.since);
    const sent = request("overrides", { method: "POST", body });
    const { durable } = await confirmed(sent, (list) => list.some(isNew), tell).catch((error) => {
      if (error instanceof Refusal && error.status === 409 && error.message.includes("in force already")) {
        replace = true;
        relabel("Replace it");
      }
      throw error;
    });
    done(`In force from the next frame on. ${durable === false ? NOT_STORED : ""}`);
  });
}

/** @param {(news: string) => void} done */
export function setUpOverrides(done) {
  on("disable_point", (target) => add({ action: "disable_point", target }, `Take ${target} out of use`, done));
  on("disable_rtu", (target) => add({ action: "disable_rtu", target }, `Take RTU ${target} out of use`, done));
  on("set_tap", (target) => add({ action: "set_tap", target }, `Enter the tap position of ${target}`, done));
  on("set_value", (id) => {
    const [target, unit] = JSON.parse(id);
    add({ action: "set_value", target }, `Enter a value for ${target}, in ${unit}`, done);
  });
  on("force", (id) => {
    const [action, target, closed] = JSON.parse(id);
    add({ action, target, closed }, `Force ${target} ${closed ? "closed" : "open"}`, done);
  });
  on("end", (key) => {
    const found = listed.find(({ id, since }) => key === `${id} ${since}`);
    if (!found) return;
    ask("end", `End "${described(found)}"?`, async (_, tell) => {
      const sent = request(queried(`overrides/${found.id}`, { since: found.since }), { method: "DELETE" });
      await confirmed(sent, (list) => list.every(({ id }) => id !== found.id), tell);
      done(`Ended: ${described(found)}.`);
    });
  });
}
