// What all the calls of one worker share. It knows no call and no connection.

import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import { errorFields, explain } from "../../protocol/error-fields.js";
import { ErrorReply, errorReply, RpcError } from "../../protocol/errors.js";
import type { AppSpec, HookContext } from "../define/app.js";
import type { Publish } from "../define/context.js";
import type { PinoLogger } from "../define/log.js";
import type { Settings } from "../settings/settings.js";
import { Counters } from "./counters.js";
import { Deadlines } from "./deadlines.js";
import { DIALECTS, type Dialect } from "./dialect.js";
import { asAppError } from "./errors.js";
import { Load } from "./load.js";
import { Memory } from "./memory.js";

/** Where an error was thrown, for the log. */
export type Origin = { command?: string; hook?: string; dependency?: string };

export class Runtime {
  readonly dialect: Dialect;
  /** Whether the app tells its callers apart, by a login or call by call. */
  readonly hasLogins: boolean;
  readonly load: Load;
  readonly memory: Memory;
  readonly deadlines: Deadlines = new Deadlines();
  readonly counters: Counters = new Counters();
  /** What the app's `startup` hook returned. */
  resources: unknown = undefined;
  /** Which of how many workers this is. */
  worker = { number: 1, count: 1 };
  private readonly drain: AbortController = new AbortController();
  /** Aborted once the worker is finishing its calls in order to stop. */
  readonly draining: AbortSignal = this.drain.signal;

  constructor(
    readonly app: AppSpec,
    readonly settings: Settings,
    readonly log: PinoLogger,
    readonly publish: Publish,
    readonly subscribe: HookContext["subscribe"],
  ) {
    this.dialect = DIALECTS[app.dialect ?? "respack"];
    this.hasLogins = app.authenticate !== undefined || app.identify !== undefined;
    this.load = new Load(settings);
    this.memory = new Memory(settings);
    // Every running handler may be listening.
    setMaxListeners(0, this.draining);
  }

  startDraining(): void {
    this.drain.abort(new RpcError("INTERRUPTED", "the worker is stopping, and did not finish the call"));
  }

  hookContext(): HookContext {
    return { resources: this.resources, log: this.log, publish: this.publish, subscribe: this.subscribe };
  }

  /** Gives the reply for whatever a handler or a hook threw. An error that the app did not mean to send is logged. */
  toErrorReply(thrown: unknown, origin: Origin, log: PinoLogger = this.log): ErrorReply {
    const error = asAppError(thrown, this.settings.maxReply);
    return error instanceof ErrorReply ? error : this.logUnexpected(error, origin, log);
  }

  /** Logs an error under a new id, and gives the reply that carries the id. */
  logUnexpected(error: unknown, origin: Origin, log: PinoLogger = this.log): ErrorReply {
    const errorId = randomBytes(6).toString("hex");
    const message = origin.hook ? "A hook failed." : "A call failed.";
    log.error({ errorId, ...origin, error: errorFields(error) }, message);
    return errorReply.unexpected(errorId, this.settings.exposeErrors ? explain(error) : undefined);
  }
}
