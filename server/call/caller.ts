// Who makes a call, and what they sent along with it.

import type { TraceContext } from "../../protocol/rpc.js";
import type { Metadata } from "../define/context.js";
import type { JsonMode } from "../validation/json-arguments.js";

/** A caller is never changed once it is made. Calls without options share their session's caller, and allocate none. */
export interface Caller {
  /** What `authenticate` returned, until `identify` has given the call's own user. */
  readonly user: unknown;
  /** The connection's state, or a fresh state if the call asked for that. */
  readonly state: unknown;
  /** Whether arguments and replies are JSON. */
  readonly json: JsonMode;
  readonly metadata: Metadata | undefined;
  /** How many milliseconds the caller allows, or 0 for any number. */
  readonly timeout: number;
  /** When that time runs out, by `performance.now()`. */
  readonly deadline: number;
  readonly trace: TraceContext | undefined;
  /** Whether the caller has asked to be told of every wrong field. */
  readonly listsIssues: boolean;
  readonly idempotencyKey: string | undefined;
}

export const NO_METADATA: Metadata = Object.freeze({});

/** The caller of a new connection. */
export const ANONYMOUS: Caller = {
  user: undefined,
  state: undefined,
  json: false,
  metadata: undefined,
  timeout: 0,
  deadline: Number.POSITIVE_INFINITY,
  trace: undefined,
  listsIssues: false,
  idempotencyKey: undefined,
};
