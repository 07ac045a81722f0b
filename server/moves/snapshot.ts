// What travels with a connection to another worker. It holds a password, so it goes only through the pipes between the processes.

import { deserialize, serialize } from "node:v8";
import type { Snapshot } from "../connection/movable.js";
import type { SocketHandle } from "../connection/transport.js";
import { type AppSpec, hasConnectionState } from "../define/app.js";

/** Two workers may run different releases. A connection moves between them only if this number is the same. */
const SNAPSHOT_FORMAT = 2;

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
export const writeSnapshot = (snapshot: Snapshot): Buffer => serialize(snapshot);

export const readSnapshot = (bytes: Buffer): Snapshot => deserialize(bytes);
