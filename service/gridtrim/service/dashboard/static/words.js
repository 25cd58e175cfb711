// Numbers and times as an operator reads them. All times are UTC, as in the logs.

/** @param {number | null | undefined} value @param {number} [decimals] */
export function number(value, decimals) {
  if (value === null || value === undefined) return "–";
  if (Math.abs(value) >= 1e7) return value.toExponential(1);
  const digits = decimals ?? (Math.abs(value) < 2 ? 3 : 1);
  return value.toLocaleString("en", {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
    signDisplay: "negative",
  });
}

/** @param {number | null} share */
export const percent = (share) => (share === null ? "–" : `${number(100 * share, 1)}%`);

/** @param {number} count @param {string} one */
export const counted = (count, one, many = `${one}s`) => `${number(count, 0)} ${count === 1 ? one : many}`;

/** @param {string} code */
export const inWords = (code) => code.replaceAll("_", " ").replace("rtu", "RTU");

/** @param {string} time */
export const day = (time) => time.slice(0, 10);

/** With its date, if that is not the date of `now`. @param {string} time */
export const clock = (time, now = time) => (day(time) === day(now) ? "" : `${day(time)} `) + time.slice(11, 19);

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

/** @param {Meter} meter */
export const verdictOf = ({ override, cause, verdict }) =>
  override === "out_of_use" ? "out of use" : (override ? "entered by hand, " : "") + inWords(cause ?? verdict);

/** @param {Meter} meter */
export const isAbnormal = ({ override, verdict }) =>
  override !== "out_of_use" && ["outlier", "questionable", "missing"].includes(verdict);
