// A handler's `ctx`.

import { performance } from "node:perf_hooks";
import type { ConnectionInfo, Metadata, Publish } from "../define/context.js";
import type { Logger } from "../define/log.js";
import type { Call, Route } from "./call.js";

const NO_METADATA: Metadata = Object.freeze({});

/** Every value is a getter, so that what a handler does not ask for costs nothing. */
export class CallContext {
  readonly #call: Call;

  constructor(call: Call) {
    this.#call = call;
  }

  get command(): string {
    return (this.#call.route as Route).name;
  }

  get user(): unknown {
    return this.#call.caller.user;
  }

  get state(): unknown {
    return this.#call.caller.state;
  }

  get resources(): unknown {
    return this.#call.runtime.resources;
  }

  get connection(): ConnectionInfo {
    return this.#call.host.session.info;
  }

  get metadata(): Metadata {
    return this.#call.caller.metadata ?? NO_METADATA;
  }

  get deadline(): number | undefined {
    const { deadline } = this.#call;
    return Number.isFinite(deadline) ? Math.round(Date.now() + deadline - performance.now()) : undefined;
  }

  get signal(): AbortSignal {
    return this.#call.signal;
  }

  get publish(): Publish {
    return this.#call.runtime.publish;
  }

  get log(): Logger {
    return this.#call.runtime.log;
  }

  get input(): AsyncIterable<unknown> | undefined {
    return this.#call.stream?.input;
  }
}
