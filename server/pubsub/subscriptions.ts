// One worker's side of pub/sub: who listens to what, and handing them the messages that the bus brings.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import type { Writer } from "../../protocol/bytes/writer.js";
import { writeBlob } from "../../protocol/resp/write.js";
import type { Connection } from "../connection/connection.js";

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
  /**
   * Says how many listen to a topic in this worker. Resolves once later messages will follow that. `counted` is called
   * before the first message that was published with the new count, which a promise's callback would be too late for.
   */
  listen(topic: Topic, count: number, counted?: () => void): Promise<unknown>;
  /** Resolves with how many it was sent to. */
  publish(channel: Buffer, message: Buffer): Promise<number>;
  close(): void;
}

/** What a subscription is taken to cost in memory besides its name. A pattern has a compiled form. */
export const costOf = (topic: Topic): number => topic.length * 2 + (isPattern(topic) ? 2048 + topic.length * 32 : 512);

const HELD_MESSAGE_BYTES = 64;

const bytesOf = (value: string | Uint8Array): Buffer =>
  typeof value === "string" ? Buffer.from(value) : asBuffer(value);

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
  private readonly topics: Map<Topic, Map<Connection, SubscriptionState>> = new Map();
  private readonly held: Map<Connection, Held> = new Map();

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
    this.topics.set(topic, listeners.set(connection, "asked"));
    return this.bus?.listen(topic, listeners.size, () => {
      if (listeners.get(connection) === "asked") listeners.set(connection, "counted");
    });
  }

  confirm(connection: Connection, topic: Topic): void {
    if (connection.topics?.has(topic)) this.topics.get(topic)?.set(connection, "confirmed");
  }

  /** Writes the messages that were held back, once a subscription has been confirmed or given up. */
  release(connection: Connection, writer: Writer): void {
    const held = this.held.get(connection);
    if (held === undefined) return;
    this.held.delete(connection);
    for (const [topic, parts] of held.messages) {
      if (connection.topics?.has(topic)) writeMessage(writer, connection.protocol, parts);
    }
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
    const parts = isPattern(topic) ? ["pmessage", nameOf(topic), channel, message] : ["message", channel, message];
    for (const [connection, standing] of this.topics.get(topic) ?? []) {
      if (standing === "asked") continue;
      const { out, transport, service } = connection;
      let held = this.held.get(connection);
      if (transport.unsent + out.at + (held?.bytes ?? 0) > service.settings.maxUnsent) drop(connection);
      else if (standing === "confirmed" && held === undefined) {
        writeMessage(out, connection.protocol, parts);
        connection.wake();
      } else {
        held ??= { messages: [], bytes: 0 };
        held.messages.push([topic, parts]);
        held.bytes += HELD_MESSAGE_BYTES + topic.length + channel.length + message.length;
        this.held.set(connection, held);
      }
    }
  }

  // Closing tells them that they have missed something.
  overflowed(): void {
    for (const listeners of this.topics.values()) for (const connection of listeners.keys()) drop(connection);
  }
}

function writeMessage(writer: Writer, protocol: 2 | 3, parts: Parts): void {
  writer.header(protocol === 3 ? 62 : 42, parts.length);
  for (const part of parts) writeBlob(writer, part);
}

function drop(connection: Connection): void {
  connection.service.counters.refused("slow_subscriber");
  connection.transport.destroy();
}
