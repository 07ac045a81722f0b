// One worker's side of pub/sub: who listens to what, and handing them the messages that the bus brings.

import { writeBlob } from "../protocol/resp-write.js";
import { asBuffer } from "../protocol/slabs.js";
import type { Connection } from "./connection.js";

/** `=` and a channel, or `~` and a pattern, with one character for each byte. */
export type Topic = string;

export const topicOf = (isPattern: boolean, name: Buffer): Topic => (isPattern ? "~" : "=") + name.toString("latin1");
export const nameOf = (topic: Topic): Buffer => Buffer.from(topic.slice(1), "latin1");
export const isPattern = (topic: Topic): boolean => topic[0] === "~";

export interface BusListener {
  /** Called once for each of this worker's topics that a message matches. */
  deliver(topic: Topic, channel: Buffer, message: Buffer): void;
  /** Messages for this worker have been dropped, because it fell too far behind. */
  overflowed(): void;
}

/** A message was not sent. It is no `Refusal`, since a handler that published has run. */
export class BusDown extends Error {}

/** Carries messages between workers, in each publisher's order. */
export interface Bus {
  /** Says how many listen to a topic in this worker. Resolves once later messages will follow that. */
  listen(topic: Topic, count: number): Promise<unknown>;
  /** Resolves with how many it was sent to. */
  publish(channel: Buffer, message: Buffer): Promise<number>;
  close(): void;
}

/** What a subscription is taken to cost in memory besides its name. A pattern has a compiled form. */
export const costOf = (topic: Topic): number => topic.length * 2 + (isPattern(topic) ? 2048 + topic.length * 32 : 512);

const bytesOf = (value: string | Uint8Array): Buffer =>
  typeof value === "string" ? Buffer.from(value) : asBuffer(value);

export class Hub implements BusListener {
  bus: Bus | undefined = undefined;
  /** Each topic's connections, with whether the subscription has been confirmed to them. Only then do they get messages. */
  private readonly topics: Map<Topic, Map<Connection, boolean>> = new Map();

  readonly publish = async (channel: string | Uint8Array, message: string | Uint8Array): Promise<number> => {
    if (this.bus === undefined) throw new TypeError("publishing needs `pubsub: true` in defineApp");
    return this.bus.publish(bytesOf(channel), bytesOf(message));
  };

  join(connection: Connection, topic: Topic): Promise<unknown> | undefined {
    connection.topics ??= new Set();
    if (connection.topics.has(topic)) return undefined;
    connection.topics.add(topic);
    connection.hold(costOf(topic));
    const listeners = this.topics.get(topic) ?? new Map();
    this.topics.set(topic, listeners.set(connection, false));
    return this.bus?.listen(topic, listeners.size);
  }

  confirm(connection: Connection, topic: Topic): void {
    if (connection.topics?.has(topic)) this.topics.get(topic)?.set(connection, true);
  }

  /** It never rejects: a bus that is down has forgotten the topic anyway. */
  async leave(connection: Connection, topic: Topic): Promise<void> {
    const listeners = this.topics.get(topic);
    if (listeners === undefined || !connection.topics?.delete(topic)) return;
    connection.hold(-costOf(topic));
    listeners.delete(connection);
    if (listeners.size === 0) this.topics.delete(topic);
    await this.bus?.listen(topic, listeners.size).catch(() => {});
  }

  deliver(topic: Topic, channel: Buffer, message: Buffer): void {
    const head = isPattern(topic) ? ["pmessage", nameOf(topic)] : ["message"];
    for (const [connection, confirmed] of this.topics.get(topic) ?? []) {
      if (!confirmed) continue;
      const { out, link, service } = connection;
      if (link.unsent + out.at > service.settings.maxUnsent) {
        drop(connection);
        continue;
      }
      out.header(connection.protocol === 3 ? 62 : 42, head.length + 2);
      for (const part of [...head, channel, message]) writeBlob(out, part);
      connection.wake();
    }
  }

  // Closing tells them that they have missed something.
  overflowed(): void {
    for (const listeners of this.topics.values()) for (const connection of listeners.keys()) drop(connection);
  }
}

function drop(connection: Connection): void {
  connection.service.counters.refused("slow_subscriber");
  connection.link.destroy();
}
