// What travels with a connection to another worker. It holds a password, so it goes only through the pipes between the processes.

import { deserialize, serialize } from "node:v8";
import type { Connection } from "../connection/connection.js";
import type { SocketHandle } from "../connection/transport.js";
import { type AppSpec, type Credentials, hasConnectionState } from "../define/app.js";
import type { Metadata } from "../define/context.js";
import type { Topic } from "../pubsub/topic.js";

/** Two workers may run different releases. A connection moves between them only if this number is the same. */
const SNAPSHOT_FORMAT = 2;

export interface Snapshot {
  address: string | undefined;
  port: number | undefined;
  protocol: 2 | 3;
  name: Buffer | null;
  json: boolean;
  credentials: Credentials | undefined;
  /** It is there only if the app keeps anything for each connection. */
  kept?: { state: unknown };
  topics: [topic: Topic, metadata: Metadata | undefined][];
  interruptedCursors: number[];
  hasCalled: boolean;
  multiplexed: boolean;
  isPinned: boolean;
  loginSawState: boolean;
  failedLogins: number;
  /** What was read from the socket and not parsed. It starts with a request. */
  unread: Buffer;
  /** What the peer has been too slow to read. It may start in the middle of a reply. */
  unsent: Buffer;
}

/** What a worker's code can do about moves. */
export interface MoveTraits {
  format: number;
  hasState: boolean;
  restoresState: boolean;
}

export const moveTraitsOf = (app: AppSpec): MoveTraits => ({
  format: SNAPSHOT_FORMAT,
  hasState: hasConnectionState(app),
  restoresState: app.restoreState !== undefined,
});

/** What keeps every connection of a worker from moving. */
export type Obstacle = "incompatible" | "noRestoreState";

export function obstacleBetween(from: MoveTraits | undefined, to: MoveTraits | undefined): Obstacle | undefined {
  if (from === undefined || from.format !== to?.format) return "incompatible";
  return from.hasState && !to.restoresState ? "noRestoreState" : undefined;
}

/** Whether a connection can move from the one worker to the other, with nothing lost. */
export function canMove(from: MoveTraits | undefined, to: MoveTraits | undefined): boolean {
  return obstacleBetween(from, to) === undefined;
}

export type MoveReason = "reload" | "balance";

/** A connection on its way out of a worker. */
export interface Departure {
  id: string;
  reason: MoveReason;
  /** The peer's address, by which the primary chooses the next worker. */
  address: string;
  snapshot: Buffer;
  /** Whether the old worker has yet to send the messages that came for the connection meanwhile. */
  hasTail: boolean;
  handle: SocketHandle;
}

/** It throws if the state cannot be cloned. */
export function snapshotOf(connection: Connection): Buffer {
  const { session, runtime, intake } = connection;
  const { protocol, name, credentials, hasCalled, multiplexed, isPinned, loginSawState, failedLogins } = session;
  return serialize({
    address: session.info.address,
    port: session.info.port,
    ...{ protocol, name, credentials, hasCalled, multiplexed, isPinned, loginSawState, failedLogins },
    json: session.caller.json !== false,
    kept: hasConnectionState(runtime.app) ? { state: session.caller.state } : undefined,
    topics: [...(session.topics ?? [])].map((topic) => [topic, session.topicMetadata?.get(topic)]),
    interruptedCursors: connection.cursors.ids.slice(0, runtime.settings.maxCursors),
    unread: intake.reader.unread(),
    unsent: connection.transport.copyUnsent(),
  } satisfies Snapshot);
}

export const readSnapshot = (bytes: Buffer): Snapshot => deserialize(bytes);
