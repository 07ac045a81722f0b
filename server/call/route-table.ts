import { wireName } from "../../protocol/resp/request.js";
import type { Route } from "./call.js";

const LOWER_A = 97;
const LOWER_Z = 122;
/** The bit by which a small ASCII letter differs from its capital. */
const CASE_BIT = 0x20;

/** Finds a route by the bytes of its name, in any letter case, without making a string. */
export class RouteTable {
  private readonly slots: ({ name: Buffer; route: Route } | undefined)[];
  readonly routes: Route[] = [];

  /** Of two routes with one name, the earlier is kept. `fallback` gets the calls of every name that has no route. */
  constructor(
    routes: readonly Route[],
    readonly fallback: Route | undefined,
  ) {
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
    for (let i = start; i < end; i++) hash = (Math.imul(hash, 31) + (bytes[i] | CASE_BIT)) | 0;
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
        if ((byte >= LOWER_A && byte <= LOWER_Z ? byte - CASE_BIT : byte) !== name[i]) break;
      }
      if (i === name.length) return entry.route;
    }
  }
}
