// What a name on the wire leads to. Typed commands and built-ins look the same to admission and dispatch.

import type { Writer } from "../../protocol/bytes/writer.js";
import { type Request, wireName } from "../../protocol/resp/request.js";
import type { Call } from "./call.js";

/** A reply that is already RESP. */
export class Encoded {
  constructor(readonly bytes: Uint8Array) {}
}

export interface RouteTraits {
  /** As the app declares it. */
  name: string;
  /** Completes `NUM_ARG_MISMATCH`. */
  usage: string;
  least: number;
  most: number;
  /** For redis-cli's help and hints: what it does, and its arguments as `name`, `[optional]` and `many...`. */
  summary: string;
  hints: readonly string[];
  /** The app's own commands are guarded, limited and counted. Built-ins are not. */
  builtin: boolean;
  needsLogin?: boolean;
  concurrent?: boolean;
  /** It changes how later requests are read, so parsing waits until it has run. */
  barrier?: boolean;
  /** Inside MULTI it is queued (the default), run at once, or refused. */
  inMulti?: "queue" | "run" | "refuse";
  /** In milliseconds, with 0 for none. Undefined leaves it to the server's default. */
  timeout?: number;
}

/** Reads a name and its arguments, with [optional] ones and ... for any number. */
export function traitsOf(syntax: string): Pick<RouteTraits, "name" | "usage" | "least" | "most" | "hints"> {
  const [name, ...words] = syntax.trim().split(/\s+/);
  const optional = words.findIndex((word) => word.startsWith("["));
  const least = optional < 0 ? words.length : optional;
  const hints = words.join(" ").match(/\[.*?\]|\S+/g) ?? [];
  return {
    name,
    usage: `the form is ${syntax.trim()}`,
    least,
    most: syntax.includes("...") ? 2 ** 30 : words.length,
    hints,
  };
}

export abstract class Route {
  readonly name: string;
  readonly usage: string;
  readonly least: number;
  readonly most: number;
  readonly summary: string;
  readonly hints: readonly string[];
  readonly builtin: boolean;
  readonly needsLogin: boolean;
  readonly concurrent: boolean;
  readonly barrier: boolean;
  readonly inMulti: "queue" | "run" | "refuse";
  readonly timeout: number | undefined;
  /** Its counters, from its first call on. */
  counts: Float64Array | undefined = undefined;

  constructor(traits: RouteTraits) {
    this.name = traits.name;
    this.usage = traits.usage;
    this.least = traits.least;
    this.most = traits.most;
    this.summary = traits.summary;
    this.hints = traits.hints;
    this.builtin = traits.builtin;
    this.needsLogin = traits.needsLogin ?? false;
    this.concurrent = traits.concurrent ?? false;
    this.barrier = traits.barrier ?? false;
    this.inMulti = traits.inMulti ?? "queue";
    this.timeout = traits.timeout;
  }

  /** Gives the result or a native promise of it. The request is valid only until this returns. */
  abstract execute(call: Call, request: Request): unknown;

  /** Writes a result as the reply. */
  abstract write(writer: Writer, result: unknown, call: Call): void;
}

/** Finds a route by the bytes of its name, in any letter case, without making a string. */
export class RouteTable {
  private readonly slots: ({ name: Buffer; route: Route } | undefined)[];
  readonly routes: Route[] = [];

  /** Of two routes with one name, the earlier is kept. */
  constructor(routes: readonly Route[]) {
    this.slots = new Array(2 ** Math.ceil(Math.log2(routes.length * 4))).fill(undefined);
    for (const route of routes) {
      const name = Buffer.from(wireName(route.name));
      if (this.find(name, 0, name.length) !== undefined) continue;
      this.routes.push(route);
      let slot = this.slotOf(name, 0, name.length);
      while (this.slots[slot] !== undefined) slot = (slot + 1) & (this.slots.length - 1);
      this.slots[slot] = { name, route };
    }
  }

  private slotOf(bytes: Buffer, start: number, end: number): number {
    let hash = 0;
    for (let i = start; i < end; i++) hash = (Math.imul(hash, 31) + (bytes[i] | 0x20)) | 0;
    return (hash ^ (hash >> 12)) & (this.slots.length - 1);
  }

  find(bytes: Buffer, start: number, end: number): Route | undefined {
    for (let slot = this.slotOf(bytes, start, end); ; slot = (slot + 1) & (this.slots.length - 1)) {
      const entry = this.slots[slot];
      if (entry === undefined) return undefined;
      const { name } = entry;
      if (name.length !== end - start) continue;
      let i = 0;
      for (; i < name.length; i++) {
        const byte = bytes[start + i];
        if ((byte >= 97 && byte <= 122 ? byte - 32 : byte) !== name[i]) break;
      }
      if (i === name.length) return entry.route;
    }
  }
}
