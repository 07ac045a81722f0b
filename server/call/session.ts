// What a peer has set up on its connection. It is plain data, which the built-in commands change.

import type { ConnectionInfo, Metadata } from "../define/context.js";
import type { ConnectionContext, Credentials } from "../define/hooks.js";
import type { Runtime } from "../runtime/runtime.js";
import { ANONYMOUS, type Caller } from "./caller.js";

/** The fields that move to another worker as they are. */
const PLAIN_FIELDS = [
  "protocol",
  "name",
  "hasCalled",
  "multiplexed",
  "isPinned",
  "loginSawState",
  "failedLogins",
] as const;

type PlainFields = Pick<Session, (typeof PLAIN_FIELDS)[number]>;

const plainFieldsOf = (source: PlainFields): PlainFields =>
  Object.fromEntries(PLAIN_FIELDS.map((field) => [field, source[field]])) as PlainFields;

export interface SessionSnapshot extends PlainFields {
  address: string | undefined;
  port: number | undefined;
  json: boolean;
  credentials: Credentials | undefined;
  topics: [topic: string, metadata: Metadata | undefined][];
}

export class Session {
  /** The login, the state and the JSON mode with which the next call starts. */
  caller: Caller = ANONYMOUS;
  protocol: 2 | 3 = 2;
  name: Buffer | null = null;
  /** The channels and patterns that the peer is subscribed to. */
  topics: Set<string> | undefined = undefined;
  /** The metadata with which each topic was subscribed to, if it had any. */
  topicMetadata: Map<string, Metadata> | undefined = undefined;
  /** What the peer has logged in with. It is kept only in memory, so that another worker can check it if the connection moves. */
  credentials: Credentials | undefined = undefined;
  /** Whether the peer has asked for its multiplexed calls to run in order, as a pinned client does. It then needs this very connection. */
  isPinned = false;
  /** Whether the peer has called one of the app's commands. */
  hasCalled = false;
  /** Whether the peer has used RPC.CALL, and so understands the drain and bye frames. */
  multiplexed = false;
  /** Whether `authenticate` has looked at the state, and so may have changed it. */
  loginSawState = false;
  /** RESET does not clear this count, or it would be a way round --max-failed-logins. */
  failedLogins = 0;

  constructor(readonly info: ConnectionInfo) {}

  get topicCount(): number {
    return this.topics === undefined ? 0 : this.topics.size;
  }

  /** Changes the caller of later calls. Calls that were admitted already keep theirs. */
  changeCaller(change: Partial<Pick<Caller, "user" | "state" | "json">>): void {
    this.caller = { ...this.caller, ...change };
  }

  hookContext(runtime: Runtime, { state, user }: Caller = this.caller): ConnectionContext {
    const { resources, log, messaging, subscribe } = runtime;
    return { connection: this.info, state, user, resources, log, publish: messaging.publish, subscribe };
  }

  snapshot(): SessionSnapshot {
    return {
      ...plainFieldsOf(this),
      address: this.info.address,
      port: this.info.port,
      json: this.caller.json !== false,
      credentials: this.credentials,
      topics: [...(this.topics ?? [])].map((topic) => [topic, this.topicMetadata?.get(topic)]),
    };
  }

  /** The login and the subscriptions are left out, since the app's hooks decide on them again. */
  restore(snapshot: SessionSnapshot): void {
    Object.assign(this, plainFieldsOf(snapshot));
    this.changeCaller({ json: snapshot.json });
  }

  reset(): void {
    this.caller = ANONYMOUS;
    this.protocol = 2;
    this.name = null;
    this.credentials = undefined;
    this.isPinned = false;
    this.hasCalled = false;
    this.multiplexed = false;
    this.loginSawState = false;
  }
}
