// What RPC.DESCRIBE answers.

import { decode } from "./msgpack/decode.js";
import { MAX_DEPTH } from "./msgpack/encode.js";
import type { JsonSchema } from "./msgpack/shape.js";

/** One command, as RPC.DESCRIBE tells of it. A schema is marked `x-opaque` where nothing is known, and an older server gives `{}`. */
export interface CommandDescription {
  name: string;
  description?: string;
  arguments: { name: string; schema: JsonSchema; optional: boolean; rest: boolean }[];
  returns?: JsonSchema;
  yields?: JsonSchema;
  receives?: JsonSchema;
  /** Each declared code, with the schema of its data, or null if it has none. */
  errors: Record<string, JsonSchema | null>;
  requiresAuth: boolean;
  idempotent: boolean;
  resume?: Resume;
  /** Whether the gateway serves the stream to a GET request. */
  eventSource?: boolean;
  /** Whether a call may have an idempotency key, with which it runs at most once. */
  keepsKeys?: boolean;
}

/** What RPC.DESCRIBE tells of the app. Each schema stands alone: its references start from its own root. */
export interface AppDescription {
  title?: string;
  version?: string;
  /** The HTTP status of each error code that has one. */
  statuses?: Readonly<Record<string, number>>;
  commands: CommandDescription[];
}

/** How a stream is started again after an item. */
export interface Resume {
  /** The index of the argument that takes the last item's position. */
  argument: number;
  /** The field of an item that holds its position. Without one, the item is its own position. */
  field?: string;
}

/** What a client needs to know of a command in order to call it. RPC.DESCRIBE BRIEF gives only this. */
export interface CommandTraits {
  name: string;
  idempotent: boolean;
  yields: boolean;
  receives: boolean;
  resume?: Resume;
  keepsKeys?: boolean;
}

/** What a server understands beyond the first release. RPC.DESCRIBE lists these as `features`. */
export const FEATURE = {
  /** An empty bulk string is an argument that is left out. */
  emptyArgument: "empty-argument",
  /** RPC.WITH gives a plain call its options. */
  with: "with",
} as const;

/** What RPC.DESCRIBE says of the server, besides its commands. An older server says none of it. */
export interface ServerTraits {
  features?: string[];
  /** Which of how many workers serves this connection. */
  worker?: { number: number; count: number };
  /** Whether the app keeps anything for each connection, so that a caller's calls may depend on sharing one. */
  hasConnectionState?: boolean;
}

export function readDescription(reply: Uint8Array): AppDescription {
  const { title, version, statuses, commands } = decode(reply, { maxDepth: MAX_DEPTH }) as AppDescription;
  return { title, version, statuses, commands };
}
