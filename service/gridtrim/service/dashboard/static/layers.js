// How each layer styles a bus and a branch. The painter adds what is out of bounds, in colour.

import { number } from "./words.js";

/**
 * @typedef {{ width: number, label?: string, colour?: string, dash?: number[], arrow?: number }} Stroke
 * @typedef {{ shade: number, label?: string }} Dot `shade` runs from 0, hollow, to 1
 * @typedef {{ name: string, key: string, bus: (layer: Layer, row: number, labelled: boolean) => Dot,
 *   branch: (layer: Layer, row: number, labelled: boolean) => Stroke }} Style
 */

const PLAIN_BUS = () => ({ shade: 0.75 });

/** @type {Record<string, Style>} */
export const LAYERS = {
  voltage: {
    name: "Voltage",
    key: "Voltage in pu: hollow at 0.95, solid at 1.05.",
    branch: () => ({ width: 1 }),
    bus({ vm_pu }, row, labelled) {
      const volts = vm_pu?.[row] ?? null;
      if (volts === null) return { shade: 0 };
      const shade = Math.round(Math.max(0, Math.min((volts - 0.95) / 0.1, 1)) * 8) / 8;
      return { shade, label: labelled ? volts.toFixed(3) : "" };
    },
  },
  flows: {
    name: "Flows and loading",
    key: "Width grows with the flow, in MW and % of the rating.",
    bus: PLAIN_BUS,
    branch({ p_mw, loading }, row, labelled) {
      const [power, share] = [p_mw?.[row] ?? null, loading?.[row] ?? null];
      if (power === null) return { width: 1, dash: [1, 3] };
      const width = Math.min(1 + Math.floor(Math.sqrt(Math.abs(power)) / 5), 6);
      const stroke = { width, arrow: Math.sign(power) };
      return labelled
        ? { ...stroke, label: number(Math.abs(power), 0) + (share === null ? "" : ` (${share}%)`) }
        : stroke;
    },
  },
  tolerance: {
    name: "Bad meters survived",
    key: "Bad P meters, and as many Q, that the weakest subsystem through a branch outvotes: dotted 0, thin 1, thick 2 or more.",
    bus: PLAIN_BUS,
    branch({ tolerated }, row) {
      const count = tolerated?.[row] ?? null;
      const label = count === null ? "" : String(count);
      return count ? { width: Math.min(2 * count - 1, 5), label } : { width: 1.5, dash: [1.5, 3], label };
    },
  },
};
