// Takes over the connections that come from other workers. This worker's own code decides on the login and the subscriptions again.

import { MOVED_FRAME } from "../../protocol/rpc.js";
import { loginContext } from "../builtins/login.js";
import { Call } from "../call/call.js";
import type { Connection } from "../connection/connection.js";
import type { Snapshot } from "../connection/movable.js";
import { identify, mayUse } from "../connection/permission.js";
import type { Connections } from "../connections.js";
import { opensPubsub } from "../define/app.js";
import type { Metadata } from "../define/context.js";
import type { Credentials } from "../define/hooks.js";
import { BusDown } from "../pubsub/bus.js";
import { mayUseChannel } from "../pubsub/checks.js";
import { isPattern, nameOf, type Topic } from "../pubsub/topic.js";
import { settleWithin } from "../runtime/deadlines.js";
import { withoutSecrets } from "../runtime/errors.js";
import type { CloseCause, MoveOutcome } from "./outcome.js";

/** A marker can be lost, as when the bus reconnects. */
const TAIL_TIMEOUT_MS = 5000;

export class Receiver {
  /** For each move of a subscriber, what takes the messages that the old worker has kept. */
  private readonly tails: Map<string, (messages: Buffer | undefined) => void> = new Map();

  constructor(private readonly connections: Connections) {}

  /** The connection is closed unless it has `moved`. Nothing may have been read from its socket here yet. */
  receive(id: string, snapshot: Snapshot, connection: Connection): Promise<MoveOutcome> {
    const { runtime } = connection;
    const { multiplexed, unread } = snapshot;
    this.connections.adopt(connection, snapshot);
    const tail = new Promise<Buffer | undefined>((resolve) => this.tails.set(id, resolve));
    return new Promise((resolve) => {
      const restored = this.restore(id, snapshot, connection, tail).catch((error: unknown) => {
        runtime.toErrorReply(error, { hook: "move" }, connection.session.caller);
        return "hook" as const;
      });
      connection.waitFor(restored, (cause, timeout) => {
        this.tails.delete(id);
        const failure = timeout === undefined ? cause : "hook";
        if (failure !== undefined) connection.turnAway();
        else if (multiplexed) connection.outbox.pushFrame(MOVED_FRAME);
        resolve(failure ?? (connection.phase === "closed" ? "lost" : "moved"));
      });
      if (unread.length > 0) connection.receive(unread, unread.length);
      if (runtime.draining.aborted) this.connections.dismiss(connection);
    });
  }

  /** `messages` is undefined if the old worker has lost them, or has died. */
  tail(id: string, messages: Buffer | undefined): void {
    this.tails.get(id)?.(messages);
  }

  /** The primary is gone, and no tail can come any more. */
  cancel(): void {
    for (const take of this.tails.values()) take(undefined);
  }

  /** Gives the cause if the connection must be closed, and rejects if a hook does. */
  private async restore(
    id: string,
    snapshot: Snapshot,
    connection: Connection,
    tail: Promise<Buffer | undefined>,
  ): Promise<CloseCause | undefined> {
    const { runtime, session } = connection;
    const { app } = runtime;
    const { credentials, kept, topics } = snapshot;
    if (kept !== undefined && app.restoreState === undefined) return "noRestoreState";
    await this.connections.letIn(connection);
    if (credentials !== undefined && !(await logInAgain(connection, credentials))) return "refused";
    if (kept !== undefined) {
      const state = await app.restoreState?.(kept.state, session.hookContext(runtime));
      if (state !== undefined) session.changeCaller({ state });
    }
    for (const [topic, metadata] of topics) if (!(await maySubscribe(connection, topic, metadata))) return "refused";
    if (topics.length === 0 || connection.phase !== "open") return undefined;
    try {
      // Closing the connection is the only way to tell a subscriber that it may have missed messages.
      return (await subscribeAgain(id, connection, topics, tail)) ? undefined : "messages";
    } catch (error) {
      if (error instanceof BusDown) return "messages";
      throw error;
    }
  }
}

async function logInAgain(connection: Connection, credentials: Credentials): Promise<boolean> {
  const { runtime, session } = connection;
  let user: unknown;
  try {
    user = await runtime.app.authenticate?.({ ...credentials }, loginContext(connection));
  } catch (error) {
    throw withoutSecrets(error, [credentials.password], "[password]");
  }
  if (!user) {
    runtime.counters.refused("failed_login");
    return false;
  }
  session.changeCaller({ user });
  session.credentials = credentials;
  return true;
}

/** Asks what SUBSCRIBE itself would ask. */
async function maySubscribe(connection: Connection, topic: Topic, metadata: Metadata | undefined): Promise<boolean> {
  const { runtime, session, routes, outbox } = connection;
  const action = isPattern(topic) ? "psubscribe" : "subscribe";
  const route = routes.find(Buffer.from(action), 0, action.length);
  if (!opensPubsub(runtime.app) || route === undefined) return false;
  const call = new Call(connection, { ...session.caller, metadata }, outbox);
  if (runtime.app.identify && (await identify(call)) !== undefined) return false;
  return (await mayUse(call, route, route.name)) && mayUseChannel(call, action, nameOf(topic));
}

/** The subscriber gets what the old worker has seen before the marker, and then what this worker has seen after it. Says whether it has. */
async function subscribeAgain(
  id: string,
  connection: Connection,
  topics: Snapshot["topics"],
  tail: Promise<Buffer | undefined>,
): Promise<boolean> {
  const { subscriptions, session, outbox } = connection;
  for (const [topic, metadata] of topics)
    if (metadata) session.topicMetadata = (session.topicMetadata ?? new Map()).set(topic, metadata);
  await Promise.all(topics.map(([topic]) => subscriptions.join(connection, topic)));
  let onReached = (): void => {};
  const reached = new Promise<void>((resolve) => {
    onReached = resolve;
  });
  const stop = await subscriptions.watchMarker(id, () => {
    subscriptions.holdFromHere(connection);
    onReached();
  });
  try {
    await subscriptions.publishMarker(id);
    const whole = tail.then((kept) => kept && reached.then(() => kept));
    const messages = await new Promise<Buffer | undefined>((resolve) =>
      settleWithin(TAIL_TIMEOUT_MS, whole, (kept) => resolve(kept)),
    );
    if (messages === undefined) return false;
    outbox.pushFrame(messages);
  } finally {
    stop();
  }
  for (const [topic] of topics) subscriptions.confirm(connection, topic);
  subscriptions.release(connection);
  return true;
}
