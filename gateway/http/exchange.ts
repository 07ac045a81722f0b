// One HTTP request and its response, in HTTP/1.1 or HTTP/2, within the gateway's limits.

import type { IncomingMessage, ServerResponse } from "node:http";
import { stringifyJson } from "../../protocol/json.js";
import { serialize } from "../../protocol/resp/write.js";
import type { Statuses } from "../../protocol/statuses.js";
import { asFailure, Failure, NO_MEMORY } from "../failure.js";
import type { Capacity } from "../limits.js";

export const JSON_TYPE = "application/json";
export const EVENTS_TYPE = "text/event-stream";
export const RESP_TYPE = "text/plain; charset=utf-8";

export const jsonOf = ({ code, message, data, issues }: Failure): string =>
  stringifyJson({ code, message, data, issues });
export const errorEventOf = (failure: Failure): string => `event: error\ndata: ${jsonOf(failure)}\n\n`;
export const respOf = ({ code, message }: Failure): Buffer =>
  serialize({ type: "error", value: `${code === "BAD_REQUEST" ? "ERR" : code} ${message}` });

export class HttpExchange {
  /** Whether a failure is told as JSON, or as RESP. */
  type: typeof JSON_TYPE | typeof RESP_TYPE = RESP_TYPE;
  /**
   * Header names and values, alternating. `nosniff` is there because a reply may hold any stored data, which a browser
   * must not take for a page.
   */
  readonly headers: string[] = ["cache-control", "no-store", "x-content-type-options", "nosniff"];
  /** Called when the exchange is over, however it ends. */
  onEnd: (() => void) | undefined = undefined;
  /** Answers in place of `fail` when the upstream takes too long. */
  onTimeout: ((failure: Failure) => void) | undefined = undefined;
  /** What the app that is called declares for its error codes. */
  statuses: Statuses = undefined;
  over = false;
  private phase: "receiving" | "working" | "sending" = "working";
  private waited = 0;
  private held = 0;

  constructor(
    readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly capacity: Capacity,
    private readonly onFault: (error: unknown) => void,
  ) {
    capacity.exchanges.set(this, this);
    response.on("close", () => this.end());
  }

  /** Counts `bytes` more against the memory limit. Gives false if the exchange must be refused for that. */
  hold(bytes: number): boolean {
    if (this.over) return true;
    this.held += bytes;
    this.capacity.held += bytes;
    return !this.capacity.isShortFor(this.held);
  }

  /** Calls `then` with the whole body. If `then` throws, the exchange fails with that error. */
  readBody(then: (body: Buffer) => void): void {
    const { request } = this;
    const { maxBody } = this.capacity.limits;
    const tooLarge = (): Failure =>
      new Failure(413, "TOO_LARGE", `the body is past the limit of ${maxBody} bytes (--max-body)`);
    const declared = Number(request.headers["content-length"]);
    if (declared > maxBody) throw tooLarge();
    let chunks: Buffer[] = [];
    let size = 0;
    this.enter("receiving");
    request.on("data", (chunk: Buffer) => {
      if (this.phase !== "receiving") return;
      try {
        size += chunk.length;
        if (size > maxBody) throw tooLarge();
        // Each chunk takes memory, however short it is.
        if (!this.hold(chunk.length + 128)) throw NO_MEMORY;
        chunks.push(chunk);
      } catch (error) {
        chunks = [];
        this.fail(error);
      }
    });
    request.on("end", () => {
      // In HTTP/2, a request that was reset half-way ends too.
      if (this.phase !== "receiving" || this.over || request.aborted) return;
      this.enter("working");
      try {
        then(chunks.length === 1 ? chunks[0] : Buffer.concat(chunks.splice(0)));
      } catch (error) {
        this.fail(error);
      }
    });
  }

  /** A large body should have been accounted for with `hold`. */
  send(status: number, type: string, body: string | Uint8Array): void {
    if (this.phase === "sending" || this.over) return;
    const size = typeof body === "string" ? Buffer.byteLength(body) : body.length;
    if (status !== 204) this.headers.push("content-type", type, "content-length", String(size));
    this.enter("sending");
    this.response.writeHead(status, this.headers);
    this.response.end(body);
  }

  /** Sends the head of a streamed response. Its body is sent with `write` and `finish`. */
  beginStream(type: string): void {
    if (this.phase === "sending" || this.over) return;
    this.enter("sending");
    // Without x-accel-buffering, nginx would hold events back.
    this.response.writeHead(200, [...this.headers, "content-type", type, "x-accel-buffering", "no"]);
  }

  /** Resolves once the text has been written, or the caller has gone. */
  write(text: string): Promise<void> {
    this.waited = 0;
    return new Promise((resolve) => {
      const go = (): void => {
        this.response.off("close", go);
        resolve();
      };
      if (this.over || this.response.writableEnded) resolve();
      else this.response.on("close", go).write(text, go);
    });
  }

  finish(text: string): void {
    if (!this.over && !this.response.writableEnded) this.response.end(text);
  }

  /**
   * Turns an error into a failure. A fault of the gateway itself is logged, and the caller learns no details of the
   * fault.
   */
  explain(error: unknown): Failure {
    const failure = asFailure(error, this.statuses);
    if (failure === undefined) this.onFault(error);
    return failure ?? new Failure(500, "UNEXPECTED_ERROR", "the gateway failed; see its log");
  }

  readonly fail = (error: unknown): void => {
    const failure = this.explain(error);
    // An EventSource gives up for good at any status but 200, and asks again when a stream ends.
    const { method, headers } = this.request;
    if (failure.status > 501 && method === "GET" && this.type === JSON_TYPE && headers.accept?.includes(EVENTS_TYPE)) {
      this.send(200, EVENTS_TYPE, errorEventOf(failure));
      return;
    }
    if (failure.status === 401) this.headers.push("www-authenticate", "Bearer");
    this.send(failure.status, this.type, this.type === JSON_TYPE ? jsonOf(failure) : respOf(failure));
  };

  /** Notes that `ms` have passed. The timeout applies to each phase separately. */
  age(ms: number): void {
    const { timeout } = this.capacity.limits;
    this.waited += ms;
    if (this.waited <= timeout || timeout === 0) return;
    if (this.phase === "sending") {
      this.response.destroy();
      this.end();
    } else if (this.phase === "receiving") {
      if (this.request.httpVersionMajor === 1) this.headers.push("connection", "close");
      this.fail(new Failure(408, "BAD_REQUEST", `the body did not arrive within ${timeout} ms (--timeout)`));
    } else
      (this.onTimeout ?? this.fail)(
        new Failure(504, "DEADLINE_EXCEEDED", `the upstream did not answer within ${timeout} ms (--timeout)`),
      );
  }

  private enter(phase: HttpExchange["phase"]): void {
    this.phase = phase;
    this.waited = 0;
  }

  private end(): void {
    if (this.over) return;
    this.over = true;
    this.capacity.held -= this.held;
    this.capacity.exchanges.delete(this);
    this.onEnd?.();
  }
}
