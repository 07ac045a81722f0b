// A command's stream as server-sent events: `data` for each item, and then an `end` or an `error` event.
// A resumable stream's events have ids, and the gateway itself starts it again after a deploy.

import { setTimeout as delay } from "node:timers/promises";
import { bodyOf } from "../../client/calls/request.js";
import { isInterruption } from "../../client/calls/resumable-stream.js";
import { RemoteStream } from "../../client/calls/stream.js";
import { pauseAfter } from "../../client/connections/backoff.js";
import { DEFAULT_RETRIES } from "../../client/connections/balancer.js";
import type { Channel } from "../../client/connections/channel.js";
import { textOf } from "../../client/resp/reply.js";
import type { Resume } from "../../protocol/description.js";
import type { RespValue } from "../../protocol/resp/value.js";
import { Failure, REVOKED } from "../failure.js";
import { EVENTS_TYPE, errorEventOf, type HttpExchange } from "../http/exchange.js";
import type { Namespaces, Principal } from "../namespaces.js";
import { fieldIn, positionIn } from "./json-body.js";

export interface StreamRequest {
  /** The command's name in capitals, and its arguments as JSON. */
  words: string[];
  /** Those of RPC.CALL. */
  options: Buffer;
  resume: Resume | undefined;
  /** Opens a channel of one connection, which is this caller's alone. Closing it stops the stream. */
  connect(): Promise<Channel>;
}

/** An id comes back in a header, so it is JSON in plain ASCII. */
const asId = (json: string): string =>
  json.replace(/[^ -~]/g, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

/** An EventSource asks again whenever a response ends, until it is answered with 204. This id of the last event brings that answer. */
const OVER = "end";

export class EventRelay {
  private channel: Channel | undefined = undefined;
  private hasBegun = false;
  private isRevoked = false;
  /** How many attempts in a row have brought nothing. */
  private failures = 0;

  constructor(
    private readonly exchange: HttpExchange,
    private readonly stream: StreamRequest,
  ) {}

  async run(namespaces: Namespaces, principal: Principal): Promise<void> {
    const { exchange, stream } = this;
    const review = (): void => {
      this.isRevoked ||= !namespaces.ruleOf(principal)?.permits(stream.words[0]);
      if (this.isRevoked) this.stop();
    };
    exchange.onEnd = () => this.stop();
    namespaces.watchers.add(review);
    try {
      const lastId = exchange.request.headers["last-event-id"];
      if (lastId === OVER) return exchange.send(204, "", "");
      if (stream.resume && lastId) this.resumeAfter(stream.resume, positionIn(String(lastId)));
      while (!(await this.relay())) await delay(pauseAfter(this.failures));
    } catch (error) {
      const failure = this.isRevoked ? REVOKED : exchange.explain(error);
      if (this.hasBegun) exchange.finish((failure.status < 500 ? this.lastId : "") + errorEventOf(failure));
      else exchange.fail(failure);
    } finally {
      namespaces.watchers.delete(review);
    }
  }

  private stop(): void {
    void this.channel?.close(0);
  }

  private get lastId(): string {
    return this.exchange.request.method === "GET" ? `id: ${OVER}\n` : "";
  }

  /** Says whether the stream is over, and need not be started again. */
  private async relay(): Promise<boolean> {
    const { exchange, stream } = this;
    try {
      const channel = await stream.connect();
      this.channel = channel;
      if (this.isRevoked) throw REVOKED;
      if (exchange.over) return true;
      const body = bodyOf(["RPC.ITER", ...stream.words]);
      const cursor = await new RemoteStream(stream.words[0]).open(channel, body, {}, undefined, stream.options);
      while (!exchange.over) {
        const batch = await cursor.next(1000);
        // The response begins only after the first fetch, so that a stream which fails at once gets an error status.
        if (!this.hasBegun) exchange.beginStream(EVENTS_TYPE);
        this.hasBegun = true;
        this.failures = 0;
        if (batch === "ended") break;
        // A comment each second keeps proxies from closing a quiet stream.
        await exchange.write(batch === "quiet" ? ":\n\n" : batch.map((item) => this.eventOf(item)).join(""));
      }
      exchange.finish(`${this.lastId}event: end\ndata: null\n\n`);
      return true;
    } catch (error) {
      const wasCut = isInterruption(error) || (error instanceof Failure && error.code === "UNAVAILABLE");
      const isWanted =
        stream.resume &&
        !exchange.over &&
        !this.isRevoked &&
        (this.hasBegun || (error as Failure).code === "INTERRUPTED");
      if (wasCut && isWanted && this.failures++ <= DEFAULT_RETRIES) return false;
      throw error;
    } finally {
      this.stop();
    }
  }

  /** The server's JSON has no line break outside strings, and escapes those inside strings. So an item is always one line. */
  private eventOf(item: RespValue): string {
    const { resume } = this.stream;
    const json = textOf(item);
    if (resume === undefined) return `data: ${json}\n\n`;
    const position = resume.field === undefined ? json : fieldIn(json, resume.field);
    this.resumeAfter(resume, position);
    return `id: ${asId(position)}\ndata: ${json}\n\n`;
  }

  private resumeAfter({ argument }: Resume, position: string): void {
    const { words } = this.stream;
    while (words.length <= argument) words.push("");
    words[argument + 1] = position;
  }
}
