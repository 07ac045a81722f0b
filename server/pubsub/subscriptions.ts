// One worker's side of pub/sub: who listens to what, and handing them the messages that the bus brings.

import type { CallHost, ReplyTarget } from "../call/call.js";
import type { Bus, BusListener } from "./bus.js";
import { costOf, isPattern, nameOf, type Topic, topicOf } from "./topic.js";

/** What pub/sub needs of a connection. */
export interface Subscriber extends CallHost {
  readonly outbox: ReplyTarget & {
    /** How many bytes have been written and not sent. */
    readonly backlog: number;
    pushMessage(parts: Parts): void;
  };
  /** Sends what has been written. */
  wake(): void;
  /** Closes the connection at once. */
  destroy(): void;
}

/** How the channel of a marker starts. No subscriber is ever given a marker, not even by a pattern. */
const MARKER_PREFIX = Buffer.from("respack:marker:");

const markerChannel = (name: string): Buffer => Buffer.concat([MARKER_PREFIX, Buffer.from(name)]);

const HELD_MESSAGE_BYTES = 64;

/** A subscriber in the app's own code. Neither method may throw. */
export interface Hook {
  hear(message: Buffer): void;
  /** Messages have been lost, because the worker was too slow for them, or because the bus was away. */
  missed?(cause: "slow" | "bus"): void;
}

/** A subscription is owed messages once PUBLISH counts it, and is sent them once it has been confirmed. */
type SubscriptionState = "asked" | "counted" | "confirmed";

/** A message as a subscriber gets it: its kind, any pattern, the channel and the bytes. */
type Parts = (string | Buffer)[];

/** Messages that wait for a confirmation. Those of the connection's older topics wait among them, to keep the order. */
interface Held {
  messages: [topic: Topic, parts: Parts][];
  bytes: number;
}

export class Subscriptions implements BusListener {
  bus: Bus | undefined = undefined;
  private readonly topics: Map<Topic, Map<Subscriber, SubscriptionState>> = new Map();
  private readonly held: Map<Subscriber, Held> = new Map();
  /** Those who listen through `ctx.subscribe`. */
  private readonly hooks: Map<Topic, Set<Hook>> = new Map();

  private readonly markers: Map<Topic, () => void> = new Map();

  /** Lets the app's own code hear a topic. `listening` resolves once later messages are sure to come. */
  listen(topic: Topic, hook: Hook): { listening: Promise<unknown>; stop(): void } {
    const bus = this.bus as Bus;
    const hooks = this.hooks.get(topic) ?? new Set();
    const stop = (): void => {
      if (!hooks.delete(hook)) return;
      if (hooks.size === 0) this.hooks.delete(topic);
      bus.listen(topic, this.countOf(topic)).catch(() => {});
    };
    this.hooks.set(topic, hooks.add(hook));
    return { listening: bus.listen(topic, this.countOf(topic)), stop };
  }

  /**
   * Calls `reached` at the place among all messages where the marker of this name is published. Every worker sees the same order,
   * so a marker tells two workers where the messages of the one end, and those of the other begin. Gives a function that stops it.
   */
  async watchMarker(name: string, reached: () => void): Promise<() => void> {
    const topic = topicOf(false, markerChannel(name));
    const stop = (): void => void (this.markers.delete(topic) && this.bus?.listen(topic, 0).catch(() => {}));
    this.markers.set(topic, reached);
    await this.bus?.listen(topic, 1).catch((error: unknown) => {
      stop();
      throw error;
    });
    return stop;
  }

  publishMarker(name: string): Promise<number> {
    return (this.bus as Bus).publish(markerChannel(name), Buffer.alloc(0));
  }

  /** Drops the messages that are held for the subscriber, and holds all later ones until `release`. */
  holdFromHere(subscriber: Subscriber): void {
    this.held.delete(subscriber);
    for (const topic of subscriber.session.topics ?? []) this.topics.get(topic)?.set(subscriber, "counted");
  }

  private countOf(topic: Topic): number {
    return (this.topics.get(topic)?.size ?? 0) + (this.hooks.get(topic)?.size ?? 0);
  }

  join(subscriber: Subscriber, topic: Topic): Promise<unknown> | undefined {
    const { session } = subscriber;
    session.topics ??= new Set();
    if (session.topics.has(topic)) return undefined;
    session.topics.add(topic);
    subscriber.account.add(costOf(topic));
    const listeners = this.topics.get(topic) ?? new Map();
    this.topics.set(topic, listeners.set(subscriber, "asked"));
    return this.bus?.listen(topic, this.countOf(topic), () => {
      if (listeners.get(subscriber) === "asked") listeners.set(subscriber, "counted");
    });
  }

  confirm(subscriber: Subscriber, topic: Topic): void {
    if (subscriber.session.topics?.has(topic)) this.topics.get(topic)?.set(subscriber, "confirmed");
  }

  /** Writes the messages that were held back, once a subscription has been confirmed or given up. */
  release(subscriber: Subscriber): void {
    const held = this.held.get(subscriber);
    if (held === undefined) return;
    this.held.delete(subscriber);
    for (const [topic, parts] of held.messages) {
      if (subscriber.session.topics?.has(topic)) subscriber.outbox.pushMessage(parts);
    }
  }

  /** It never rejects: a bus that is down has forgotten the topic anyway. */
  async leave(subscriber: Subscriber, topic: Topic): Promise<void> {
    const listeners = this.topics.get(topic);
    if (subscriber.session.topicCount === 1 && subscriber.session.topics?.has(topic)) this.held.delete(subscriber);
    if (listeners === undefined || !subscriber.session.topics?.delete(topic)) return;
    subscriber.session.topicMetadata?.delete(topic);
    subscriber.account.add(-costOf(topic));
    listeners.delete(subscriber);
    if (listeners.size === 0) this.topics.delete(topic);
    await this.bus?.listen(topic, this.countOf(topic)).catch(() => {});
  }

  deliver(topic: Topic, channel: Buffer, message: Buffer): void {
    if (message.length === 0 && MARKER_PREFIX.equals(channel.subarray(0, MARKER_PREFIX.length))) {
      this.markers.get(topic)?.();
      return;
    }
    const parts = isPattern(topic) ? ["pmessage", nameOf(topic), channel, message] : ["message", channel, message];
    for (const hook of this.hooks.get(topic) ?? []) hook.hear(message);
    for (const [subscriber, state] of this.topics.get(topic) ?? []) {
      if (state === "asked") continue;
      const { outbox, runtime } = subscriber;
      let held = this.held.get(subscriber);
      if (outbox.backlog + (held?.bytes ?? 0) > runtime.settings.maxUnsent) drop(subscriber);
      else if (state === "confirmed" && held === undefined) {
        outbox.pushMessage(parts);
        subscriber.wake();
      } else {
        held ??= { messages: [], bytes: 0 };
        held.messages.push([topic, parts]);
        held.bytes += HELD_MESSAGE_BYTES + topic.length + channel.length + message.length;
        this.held.set(subscriber, held);
      }
    }
  }

  // Closing its connection is the only way to tell a subscriber that it has missed messages.
  overflowed(): void {
    for (const listeners of this.topics.values()) for (const subscriber of listeners.keys()) drop(subscriber);
    this.tellOfGap("slow");
  }

  reconnected(): void {
    this.tellOfGap("bus");
  }

  private tellOfGap(cause: "slow" | "bus"): void {
    for (const hooks of this.hooks.values()) for (const hook of hooks) hook.missed?.(cause);
  }
}

function drop(subscriber: Subscriber): void {
  subscriber.runtime.counters.refused("slow_subscriber");
  subscriber.destroy();
}
