// The HTTP status of each error code.

import type { AppDescription } from "./description.js";

export const STATUSES: ReadonlyMap<string, number> = new Map(
  Object.entries({
    NUM_ARG_MISMATCH: 400,
    VALIDATION_ERROR: 400,
    PERMISSION_DENIED: 403,
    NOAUTH: 403,
    NOPERM: 403,
    INVALID_COMMAND: 404,
    TOO_LARGE: 413,
    UNEXPECTED_ERROR: 500,
    REPLY_TOO_LARGE: 500,
    CONNECTION_LOST: 502,
    BAD_REPLY: 502,
    DEPENDENCY_FAILED: 502,
    OVERLOADED: 503,
    UNAVAILABLE: 503,
    CANCELLED: 503,
    INTERRUPTED: 503,
    DEADLINE_EXCEEDED: 504,
  }),
);

/** The status of an error that an app's handler throws, unless the app declares another. */
const APP_ERROR_STATUS = 422;

export type Statuses = AppDescription["statuses"];

export function statusOf(code: string, declared: Statuses): number {
  return declared && Object.hasOwn(declared, code) ? declared[code] : (STATUSES.get(code) ?? APP_ERROR_STATUS);
}
