// What a name on the wire leads to. Typed commands and built-ins look the same to admission and dispatch.

import type { Meta } from "../define/context.js";
import { Semaphore } from "../overload/scheduler.js";
import type { Counted } from "../runtime/counters.js";

/** A reply that is already RESP. */
export class Encoded {
  constructor(readonly bytes: Uint8Array) {}
}

/** How a command is named and called. */
export interface RouteSyntax {
  /** As the app declares it. */
  readonly name: string;
  /** Completes `NUM_ARG_MISMATCH`. */
  readonly usage: string;
  /** How many arguments a call must have, and may have. */
  readonly least: number;
  readonly most: number;
  /** For redis-cli's hints: the arguments as `name`, `[optional]` and `many...`. */
  readonly hints: readonly string[];
}

/** Reads a name and its arguments, as in `GET key [option...]`. */
export function parseSyntax(syntax: string): RouteSyntax {
  const [name, ...words] = syntax.trim().split(/\s+/);
  const optional = words.findIndex((word) => word.startsWith("["));
  return {
    name,
    usage: `the form is ${syntax.trim()}`,
    least: optional < 0 ? words.length : optional,
    most: syntax.includes("...") ? 2 ** 30 : words.length,
    hints: words.join(" ").match(/\[.*?\]|\S+/g) ?? [],
  };
}

/** How the runtime treats a command. The runtime asks these, and never looks at a command's name. */
export interface RouteTraits {
  /** The app's own commands are guarded, limited and counted. Built-ins are not. */
  readonly builtin: boolean;
  readonly needsLogin: boolean;
  /** Pipelined calls may overlap with other calls that have this trait. */
  readonly concurrent: boolean;
  /** The command changes how later requests are read, so parsing waits until it has run. */
  readonly barrier: boolean;
  /** Inside MULTI the command is queued, run at once, or refused. */
  readonly inMulti: "queue" | "run" | "refuse";
  /** Inside a transaction the command waits for the commit, since what it does cannot be rolled back. */
  readonly afterCommit: boolean;
  /** In milliseconds, with 0 for none. Undefined leaves it to --timeout. */
  readonly timeout: number | undefined;
  /** The command wraps another command, in order to multiplex it, to give it options, to read it as JSON, or to give it a cursor. */
  readonly wraps: "multiplex" | "options" | "json" | "cursor" | undefined;
  /** RPC.CALL may wrap the command. */
  readonly mayBeMultiplexed: boolean;
  /** A plain call of the command has no reply, and so need not wait for its turn. */
  readonly noReply: boolean;
  /** A subscribed RESP2 connection may send the command. RESP2 cannot tell other replies from messages. */
  readonly whileSubscribed: boolean;
  /** The command carries a stream's input, and so may be as large as a call even before a login. */
  readonly feedsStream: boolean;
  /** The command yields or receives a stream. With a cursor it may last for any time, unless it has a timeout of its own. */
  readonly streams: boolean;
  /** The stream can be started again where it stopped, so a worker that stops need not wait for it. */
  readonly resumable: boolean;
  /** A call that waits counts towards --max-calls. */
  readonly takesCallSlot: boolean;
  /** A connection's calls of the command start in the order in which they came, even if they are multiplexed. */
  readonly keepsOrder: boolean;
  /** The command reads a request's `owned` parts, so a large argument need not be copied for it. */
  readonly takesOwnedParts: boolean;
  /** The handler runs in a thread. */
  readonly offloads: boolean;
  /** Limits how many calls run at once. Commands may share it. */
  readonly semaphore: Semaphore;
  readonly meta: Meta;
  /** One of the command's wrappers stores replies by idempotency key. */
  readonly keepsKeys: boolean;
}

const NO_META: Meta = Object.freeze({});

/** Everything about a route but its code. Each kind of route extends this class, and implements `Route` of call.ts. */
export abstract class RouteInfo implements RouteSyntax, RouteTraits, Counted {
  readonly name: string;
  readonly usage: string;
  readonly least: number;
  readonly most: number;
  readonly hints: readonly string[];
  readonly builtin: boolean;
  readonly needsLogin: boolean;
  readonly concurrent: boolean;
  readonly barrier: boolean;
  readonly inMulti: RouteTraits["inMulti"];
  readonly afterCommit: boolean;
  readonly timeout: number | undefined;
  readonly wraps: RouteTraits["wraps"];
  readonly mayBeMultiplexed: boolean;
  readonly noReply: boolean;
  readonly whileSubscribed: boolean;
  readonly feedsStream: boolean;
  readonly streams: boolean;
  readonly resumable: boolean;
  readonly takesCallSlot: boolean;
  readonly keepsOrder: boolean;
  readonly takesOwnedParts: boolean;
  readonly offloads: boolean;
  readonly semaphore: Semaphore;
  readonly meta: Meta;
  readonly keepsKeys: boolean;
  counts: Float64Array | undefined = undefined;

  constructor(
    syntax: RouteSyntax,
    /** What the command does, for redis-cli's help. */
    readonly summary: string,
    traits: Partial<RouteTraits>,
  ) {
    this.name = syntax.name;
    this.usage = syntax.usage;
    this.least = syntax.least;
    this.most = syntax.most;
    this.hints = syntax.hints;
    this.builtin = traits.builtin ?? false;
    this.needsLogin = traits.needsLogin ?? false;
    this.concurrent = traits.concurrent ?? false;
    this.barrier = traits.barrier ?? false;
    this.inMulti = traits.inMulti ?? "queue";
    this.afterCommit = traits.afterCommit ?? false;
    this.timeout = traits.timeout;
    this.wraps = traits.wraps;
    this.mayBeMultiplexed = traits.mayBeMultiplexed ?? this.inMulti === "queue";
    this.noReply = traits.noReply ?? false;
    this.whileSubscribed = traits.whileSubscribed ?? false;
    this.feedsStream = traits.feedsStream ?? false;
    this.streams = traits.streams ?? false;
    this.resumable = traits.resumable ?? false;
    this.takesCallSlot = traits.takesCallSlot ?? !this.builtin;
    this.keepsOrder = traits.keepsOrder ?? false;
    this.takesOwnedParts = traits.takesOwnedParts ?? false;
    this.offloads = traits.offloads ?? false;
    this.semaphore = traits.semaphore ?? new Semaphore();
    this.meta = traits.meta ?? NO_META;
    this.keepsKeys = traits.keepsKeys ?? false;
  }
}
