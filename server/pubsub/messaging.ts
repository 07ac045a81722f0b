// `ctx.publish` and `ctx.subscribe`: pub/sub for the app's own code.

import { types } from "node:util";
import { asBuffer } from "../../protocol/bytes/slabs.js";
import { errorFields } from "../../protocol/error-fields.js";
import type { TypedChannel } from "../define/channel.js";
import type { Subscribe } from "../define/context.js";
import type { Messaging, Runtime, SubscriptionOwner } from "../runtime/runtime.js";
import { detached } from "../runtime/scope.js";
import type { Bus } from "./bus.js";
import { Feed, SKIPPED } from "./feed.js";
import { MessageCodec } from "./message-codec.js";
import type { Hook, Subscriptions } from "./subscriptions.js";
import { type Topic, topicOf } from "./topic.js";

type AnyChannel = string | Uint8Array | TypedChannel;
type Listener = (message: unknown) => unknown;

const isTyped = (channel: AnyChannel): channel is TypedChannel => (channel as TypedChannel)?.schema !== undefined;
function bytesOf(value: unknown): Buffer {
  if (typeof value === "string") return Buffer.from(value);
  if (types.isUint8Array(value)) return asBuffer(value);
  throw new TypeError(
    "a channel's name and its messages are text or bytes; for other values, use channel(name, schema)",
  );
}

const nameOf = (channel: AnyChannel): Buffer => bytesOf(isTyped(channel) ? channel.name : channel);

export class AppMessaging implements Messaging {
  private readonly codec: MessageCodec;
  /** For each channel that has a message in validation, when its latest message will have been sent or refused. */
  private readonly turns: Map<Topic, Promise<unknown>> = new Map();

  constructor(
    private readonly runtime: Runtime,
    private readonly subscriptions: Subscriptions,
    appPath?: string,
  ) {
    this.codec = new MessageCodec(runtime.settings, appPath);
  }

  private busFor(what: string): Bus {
    const { bus } = this.subscriptions;
    if (bus === undefined) throw new TypeError(`${what} needs \`pubsub: true\` or \`pubsub: "internal"\` in defineApp`);
    return bus;
  }

  /** A channel's messages leave in the order of these calls, however long each takes to validate. */
  readonly publish = async (channel: AnyChannel, message: unknown): Promise<number> => {
    const bus = this.busFor("publishing");
    const name = nameOf(channel);
    if (!isTyped(channel) && this.turns.size === 0) return bus.publish(name, bytesOf(message));
    const topic = topicOf(false, name);
    const bytes = isTyped(channel) ? this.codec.write(channel, message) : Buffer.from(bytesOf(message));
    const turn = Promise.allSettled([bytes, this.turns.get(topic)]).then(([written]) => {
      if (this.turns.get(topic) === turn) this.turns.delete(topic);
      if (written.status === "rejected") throw written.reason;
      return { sent: bus.publish(name, written.value) };
    });
    this.turns.set(topic, turn);
    return (await turn).sent;
  };

  subscribeFor(call: SubscriptionOwner | undefined, signal?: AbortSignal): Subscribe {
    return ((channel: AnyChannel, listener?: Listener) =>
      listener === undefined
        ? this.iterate(channel, call ?? this.ownerUntil(signal as AbortSignal))
        : this.callBack(channel, listener, call)) as Subscribe;
  }

  private ownerUntil(signal: AbortSignal): SubscriptionOwner {
    return {
      backlogAccount: this.runtime.memory.total,
      onEnd(end) {
        if (signal.aborted) end();
        else signal.addEventListener("abort", end);
        return () => signal.removeEventListener("abort", end);
      },
    };
  }

  /** Starts to listen at once. `onStop` gets the function that stops it, before `end` can be called. */
  private async listen(
    channel: AnyChannel,
    hook: Hook,
    owner: SubscriptionOwner | undefined,
    end: () => void,
    onStop: (stop: () => void) => void,
  ): Promise<void> {
    this.busFor("subscribing");
    const { listening, stop } = this.subscriptions.listen(topicOf(false, nameOf(channel)), hook);
    let forget: (() => void) | undefined;
    onStop(() => {
      stop();
      forget?.();
    });
    forget = owner?.onEnd(end);
    await listening;
  }

  private iterate(channel: AnyChannel, owner: SubscriptionOwner): unknown {
    const feed = new Feed(this.runtime, owner.backlogAccount, this.readerOf(channel));
    const listening = this.listen(
      channel,
      feed,
      owner,
      () => feed.close(),
      (stop) => (feed.onClosed = stop),
    ).then(() => feed);
    listening.catch((error: unknown) => feed.close({ error }));
    return Object.assign(listening, { [Symbol.asyncIterator]: () => feed });
  }

  /** The listener runs in the async context of its subscribing, and its errors cost no other subscriber a message. */
  private async callBack(
    channel: AnyChannel,
    listener: Listener,
    call: SubscriptionOwner | undefined,
  ): Promise<() => void> {
    if (typeof listener !== "function") throw new TypeError("the listener of a subscription must be a function");
    const read = this.readerOf(channel);
    let isStopped = false;
    let leave: (() => void) | undefined;
    let earlier: Promise<unknown> = Promise.resolve();
    const stop = (): void => {
      isStopped = true;
      leave?.();
    };
    const hear = detached((message: Buffer): void => {
      const heard = earlier.then(() => read(message));
      earlier = heard;
      heard
        .then((value) => isStopped || value === SKIPPED || listener(value))
        .catch((error: unknown) =>
          this.runtime.logUnexpected(error, { command: call?.route?.name, hook: "subscribe" }, call?.caller),
        );
    });
    await this.listen(channel, { hear }, call, stop, (given) => (leave = given)).catch((error: unknown) => {
      stop();
      throw error;
    });
    return stop;
  }

  /** A caller or another release may publish anything, and that must not end the subscription. Each subscription warns once. */
  private readerOf(channel: AnyChannel): (message: Buffer) => unknown {
    if (!isTyped(channel)) return (message) => message;
    let hasWarned = false;
    return (message) =>
      this.codec.read(channel, message).catch((error: unknown) => {
        const fields = { channel: channel.name, error: errorFields(error) };
        if (!hasWarned) this.runtime.log.warn(fields, "Skipped a message that does not fit its channel's schema.");
        hasWarned = true;
        return SKIPPED;
      });
  }
}
