// Follow the service, and know at every moment whether what is shown is live.

import { showBanner } from "./banner.js";
import { causeOf, Refusal, request } from "./rest.js";
import { clock, duration } from "./words.js";

const [POLL_MS, TICK_MS] = [1000, 250];

export class Live {
  /** @type {Overview | null} */
  overview = null;
  /** @type {[string, string] | null} why the last poll failed */
  trouble = ["CONNECTING", "There is no estimate to show yet."];
  madeAt = [0, 0]; // by two clocks: the first stops while the machine sleeps, the second may be set back

  /** @param {() => Promise<boolean>} mayRead @param {(overview: Overview) => Promise<void>} take */
  constructor(mayRead, take) {
    this.mayRead = mayRead;
    this.take = take;
    setInterval(() => this.tick(), TICK_MS);
    this.poll();
  }

  tick() {
    const { overview, madeAt } = this;
    const age = Math.max(performance.now() - madeAt[0], Date.now() - madeAt[1]) / 1000;
    /** @type {[string, string] | null} */
    let outage = this.trouble;
    if (overview && !outage && age > overview.stale_after_s) {
      outage = ["⏸ STALE", `No new frame for ${duration(age)}. This is the grid as it was at ${clock(overview.time)}.`];
    }
    // The browser may have kept the body, whose lag has grown since as its age has.
    const lag = overview && overview.lag_s !== null ? overview.lag_s - overview.age_s + age : null;
    showBanner(overview, age, outage, lag);
  }

  async poll() {
    try {
      if (this.trouble && !(await this.mayRead())) throw new Refusal(401, "");
      const response = await request("overview");
      const age = 1000 * Number(response.headers.get("Gridtrim-Age-S"));
      const madeAt = [performance.now() - age, Date.now() - age];
      /** @type {Overview} */
      const overview = await response.json();
      // The banner turns live only once the map and the list are of the same frame.
      if (this.trouble || overview.epoch !== this.overview?.epoch || overview.seq !== this.overview.seq)
        await this.take(overview);
      [this.overview, this.madeAt, this.trouble] = [overview, madeAt, null];
    } catch (error) {
      const status = error instanceof Refusal ? error.status : 0;
      const shown = this.overview ? ` This is the grid as it was at ${clock(this.overview.time)}.` : "";
      const cause = causeOf(error).replace(/^./, (letter) => letter.toUpperCase());
      if (status === 401 || status === 403) this.trouble = ["SIGN IN", `The service asks for a token.${shown}`];
      else this.trouble = [status === 503 ? "⏸ NO ESTIMATE" : "⏸ NO CONNECTION", `${cause}.${shown}`];
    }
    this.tick();
    setTimeout(() => this.poll(), POLL_MS);
  }
}
