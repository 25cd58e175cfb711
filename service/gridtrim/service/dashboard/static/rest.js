// The page's only way to the service: its public routes, with the token of this tab.

const PATIENCE_MS = 4000; // a service that hangs must show as soon as one that is gone

export class Refusal extends Error {
  /** @param {number} status 0 if there was no answer @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token"),
  /** @param {string | null} value */
  set: (value) => (value === null ? sessionStorage.removeItem("token") : sessionStorage.setItem("token", value)),
};

/** A header holds bytes, and the service compares UTF-8. @param {string} text */
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));

/** @param {string} route @param {{ method?: string, body?: unknown, patience?: number }} [options] */
export async function request(route, { method, body, patience = PATIENCE_MS } = {}) {
  const headers = new Headers(body === undefined ? {} : { "Content-Type": "application/json" });
  const secret = token.get();
  if (secret) headers.set("Authorization", `Bearer ${asBytes(secret)}`);
  const options = { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(patience) };
  const response = await fetch(`v1/${route}`, options).catch(() => {
    throw new Refusal(0, "the service does not answer");
  });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  throw new Refusal(response.status, typeof detail === "string" ? detail : (detail?.[0]?.msg ?? response.statusText));
}

/** @param {Record<string, string | number> | string[][]} query */
export const queried = (/** @type {string} */ route, query) =>
  `${route}?${new URLSearchParams(/** @type {string[][]} */ (query))}`;

/** @param {string} route @param {number} [patience] */
export const get = async (route, patience) => (await request(route, { patience })).json();

/** A plain link could not send the token. @param {string} route */
export async function download(route) {
  const response = await request(route, { patience: 120_000 });
  const link = document.createElement("a");
  link.download = /filename="(.+)"/.exec(response.headers.get("Content-Disposition") ?? "")?.[1] ?? "";
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));
