// What all the calls of one worker share. It knows no call and no connection.

import { randomBytes } from "node:crypto";
import { setMaxListeners } from "node:events";
import { errorFields, explain } from "../../protocol/error-fields.js";
import { ErrorReply, errorReply, RpcError } from "../../protocol/errors.js";
import type { ServedApp } from "../define/app.js";
import type { HookContext, Metadata, Subscribe } from "../define/context.js";
import type { PinoLogger } from "../define/log.js";
import type { Settings } from "../settings/settings.js";
import { Counters } from "./counters.js";
import { Deadlines } from "./deadlines.js";
import { DIALECTS, type Dialect } from "./dialect.js";
import { asAppError } from "./errors.js";
import { Load } from "./load.js";
import { type Account, Memory } from "./memory.js";
import { Reporters } from "./reporters.js";

/** Where an error was thrown, for the log. */
export type Origin = { command?: string; hook?: string; dependency?: string };

/** For whom the code ran that has thrown. */
export interface Occasion {
  readonly user?: unknown;
  readonly metadata?: Metadata | undefined;
  readonly requestId?: unknown;
  readonly log?: PinoLogger;
}

/** A call, or the hooks, as the holder of subscriptions. */
export interface SubscriptionOwner {
  /** Takes the messages that have not been read yet. */
  readonly backlogAccount: Account;
  /** For telling of a listener's error. */
  readonly route?: { readonly name: string } | undefined;
  readonly caller?: Occasion;
  /** Has `end` called when the owner ends, which may be at once. Gives a function that takes this back. */
  onEnd(end: () => void): () => void;
}

/** Pub/sub for the app's own code. */
export interface Messaging {
  readonly publish: HookContext["publish"];
  /** Without a call, the subscriptions are those of hooks, and the loops over them end with `signal`. */
  subscribeFor(call: SubscriptionOwner | undefined, signal?: AbortSignal): Subscribe;
}

export class Runtime {
  readonly dialect: Dialect;
  /** Whether the app tells its callers apart, by a login or call by call. */
  readonly hasLogins: boolean;
  readonly load: Load;
  readonly memory: Memory;
  readonly deadlines: Deadlines = new Deadlines();
  readonly counters: Counters = new Counters();
  readonly reporters: Reporters;
  readonly messaging: Messaging;
  /** The `subscribe` of hooks. In an app without pub/sub it only fails, and so serves calls too. */
  readonly subscribe: Subscribe;
  /** What the `startup` hooks returned. */
  resources: unknown = undefined;
  /** Which of how many workers this is. */
  worker = { number: 1, count: 1 };
  private readonly drain: AbortController = new AbortController();
  /** Aborted once the worker is finishing its calls in order to stop. */
  readonly draining: AbortSignal = this.drain.signal;
  private readonly end: AbortController = new AbortController();

  constructor(
    readonly app: ServedApp,
    readonly settings: Settings,
    readonly log: PinoLogger,
    messagingOf: (runtime: Runtime) => Messaging,
  ) {
    this.dialect = DIALECTS[app.dialect ?? "respack"];
    this.hasLogins = app.authenticate !== undefined || app.identify !== undefined;
    this.load = new Load(settings);
    this.memory = new Memory(settings);
    this.reporters = new Reporters(app, log);
    this.messaging = messagingOf(this);
    this.subscribe = this.messaging.subscribeFor(undefined, this.end.signal);
    // Every running handler may be listening.
    setMaxListeners(0, this.draining, this.end.signal);
  }

  startDraining(): void {
    this.drain.abort(new RpcError("INTERRUPTED", "the worker is stopping, and did not finish the call"));
  }

  /** Ends the loops of hooks over their subscriptions, so that `shutdown` can wait for those loops. */
  endSubscriptions(): void {
    this.end.abort();
  }

  hookContext(): HookContext {
    return { resources: this.resources, log: this.log, publish: this.messaging.publish, subscribe: this.subscribe };
  }

  /** Gives the reply for whatever a handler or a hook threw. An error that the app did not mean to send is logged. */
  toErrorReply(thrown: unknown, origin: Origin, occasion?: Occasion): ErrorReply {
    const error = asAppError(thrown, this.settings.maxReply);
    return error instanceof ErrorReply ? error : this.logUnexpected(error, origin, occasion);
  }

  /** Logs and reports an error, and gives the reply that carries its id. */
  logUnexpected(error: unknown, origin: Origin, occasion: Occasion = {}): ErrorReply {
    const errorId = this.report(error, origin, occasion);
    const message = origin.hook ? "A hook failed." : "A call failed.";
    (occasion.log ?? this.log).error({ errorId, ...origin, error: errorFields(error) }, message);
    return errorReply.unexpected(errorId, this.settings.exposeErrors ? explain(error) : undefined);
  }

  /** Tells the `onError` hooks of an error, and gives the new id under which to log it. */
  report(error: unknown, { command, hook }: Origin, { user, metadata, requestId }: Occasion = {}): string {
    const errorId = randomBytes(6).toString("hex");
    const id = typeof requestId === "string" ? requestId : (metadata?.["request-id"] ?? metadata?.["x-request-id"]);
    this.reporters.tell(error, { errorId, command, hook, requestId: id, user });
    return errorId;
  }
}
