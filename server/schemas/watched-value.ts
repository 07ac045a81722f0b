// Ticks a meter for a library that cannot be asked to: the heavy containers of a value are read through proxies.

import { type Extent, hasParts } from "./extent.js";
import type { Meter } from "./meter.js";

export class WatchedValue {
  private readonly targets: Map<unknown, object> = new Map();
  private readonly proxies: Map<object, object> = new Map();
  private meter: Meter | undefined;
  private deepest = 0;

  constructor(
    private readonly extent: Extent,
    meter: Meter,
  ) {
    this.meter = meter;
  }

  /** Shows the value to the library, and gives the library's answer. */
  show<Answer>(value: unknown, validate: (value: unknown) => Answer): Answer {
    const shown = hasParts(value) ? this.watch(value, 0) : value;
    if (!this.extent.parsesText) return validate(shown);
    // ArkType and Effect have steps that parse a string as JSON and validate the result, with no hook between the two.
    const { parse } = JSON;
    JSON.parse = (text, reviver) => {
      this.meter?.tick();
      return this.partOf(parse(text, reviver), 0);
    };
    try {
      return validate(shown);
    } finally {
      JSON.parse = parse;
    }
  }

  private watch(value: object, depth: number): object {
    const known = this.proxies.get(value);
    if (known !== undefined) return known;
    const isPlain = Array.isArray(value) || value.constructor === Object;
    // A proxy of a frozen object may give only the object's own values, and so could not give proxies.
    const target = !isPlain || Object.isExtensible(value) ? value : Array.isArray(value) ? [...value] : { ...value };
    const get = (_: object, key: string | symbol): unknown => {
      this.meter?.tick();
      const part = Reflect.get(target, key);
      if (typeof part === "function")
        return isPlain || key === "constructor" ? part : this.methodOf(target, part, depth);
      return Object.isExtensible(target) ? this.partOf(part, depth + 1) : part;
    };
    const proxy = new Proxy(target, { get });
    this.targets.set(proxy, value);
    this.proxies.set(value, proxy);
    this.deepest = Math.max(this.deepest, depth);
    return proxy;
  }

  private partOf(part: unknown, depth: number): unknown {
    if (this.meter === undefined || depth >= this.extent.depth || !hasParts(part)) return part;
    return this.extent.isRecursive || this.extent.isHeavy(part) ? this.watch(part, depth) : part;
  }

  /** A method needs the object itself as `this`. The iterator of a Set or a Map is watched too. */
  private methodOf(target: object, method: (...args: unknown[]) => unknown, depth: number): unknown {
    const walks = method === Set.prototype.values || method === Map.prototype.entries;
    return walks ? () => this.itemsOf(target as Set<unknown> | Map<unknown, unknown>, depth + 1) : method.bind(target);
  }

  private *itemsOf(target: Set<unknown> | Map<unknown, unknown>, depth: number): Generator<unknown> {
    for (const [key, part] of target.entries()) {
      this.meter?.tick();
      yield target instanceof Set ? this.partOf(part, depth) : [this.partOf(key, depth), this.partOf(part, depth)];
    }
  }

  /** Ends the ticking. Some libraries read the value again when they are asked for an issue's message. */
  close(): void {
    this.meter = undefined;
  }

  /** Takes the proxies out of the library's output, where the library has passed a container on as it was. */
  unwrap(output: unknown): unknown {
    const seen = new Set<object>();
    const visit = (value: unknown, levels: number): unknown => {
      if (!hasParts(value)) return value;
      const original = this.targets.get(value);
      if (original !== undefined || levels === 0 || seen.has(value)) return original ?? value;
      if (levels > 2) seen.add(value);
      if (value instanceof Map) for (const [key, part] of value) value.set(key, visit(part, levels - 1));
      else
        for (const key of Array.isArray(value) ? value.keys() : Object.keys(value)) {
          const part = Reflect.get(value, key);
          const bare = typeof part === "object" ? visit(part, levels - 1) : part;
          if (bare !== part) Reflect.set(value, key, bare);
        }
      return value;
    };
    // A transform may have put a container one level further in, and a string that was parsed may have been anywhere.
    return this.targets.size === 0
      ? output
      : visit(output, this.extent.parsesText ? this.extent.depth : this.deepest + 1);
  }
}
