// Keeps acme-client's requests short. Orders run one at a time, so a request that waits holds up every host.

import type { axios } from "acme-client";

const TIMEOUT_MS = 30_000;
/** The longest of Let's Encrypt's limits lasts a week. */
const LONGEST_WAIT_MS = 7 * 24 * 3_600_000;

/** The authority has refused a request, and may have said how long to stay away. */
export class TryLater extends Error {
  constructor(
    message: string,
    readonly waitMs: number,
  ) {
    super(message);
  }
}

/** `Retry-After` holds seconds or a date. */
function waitOf(header: string): number {
  const ms = /^\d+$/.test(header) ? Number(header) * 1000 : Date.parse(header) - Date.now();
  return ms > 0 ? Math.min(ms, LONGEST_WAIT_MS) : 0;
}

export function failFast(http: typeof axios): void {
  // By default the library would wait for an answer for ever.
  http.defaults.timeout = TIMEOUT_MS;
  // The library's interceptors only retry. They sleep through any Retry-After, in silence, even if it asks for days.
  http.interceptors.request.clear();
  http.interceptors.response.clear();
  http.interceptors.response.use((response) => {
    const { status, data, headers } = response;
    if (status !== 429 && status !== 503) return response;
    const detail = typeof data?.detail === "string" ? `: ${data.detail}` : "";
    throw new TryLater(`the authority answered ${status}${detail}`, waitOf(String(headers["retry-after"])));
  });
}
