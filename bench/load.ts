// The one load generator for RESP and HTTP: prepared requests out, and every reply compared with the right one.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import type { Payload } from "./payloads.js";
import type { Target } from "./servers.js";
import type { Exchange } from "./wires.js";

/** What the load needs to know of a server. */
type Reachable = Pick<Target, "peer" | "setup" | "portFor" | "exchange">;

const readBuffer = Buffer.allocUnsafeSlow(1 << 20);
const PATIENCE_MS = 30_000;

/** The right reply. The bytes from `freeStart` to `freeEnd` may be anything: they are HTTP's date. */
interface Template {
  bytes: Buffer;
  freeStart: number;
  freeEnd: number;
}

async function open(
  target: Reachable,
  port: number,
  onBytes: (bytes: Buffer, length: number) => void,
): Promise<Socket> {
  const { tls } = target.setup;
  const callback = (length: number): boolean => {
    onBytes(readBuffer, length);
    return true;
  };
  const options = { host: "127.0.0.1", port, onread: { buffer: readBuffer, callback } };
  const socket = tls ? connectTls({ ...options, ca: readFileSync(tls.cert) }) : connect(options);
  await once(socket, tls ? "secureConnect" : "connect");
  return socket.setNoDelay(true);
}

/** Gives an HTTP response's body once it is whole. */
function bodyOf(response: Buffer): Buffer | undefined {
  const start = response.indexOf("\r\n\r\n") + 4;
  if (start < 4) return undefined;
  const length = /content-length: (\d+)/i.exec(response.toString("latin1", 0, start))?.[1];
  if (length !== undefined) return response.length >= start + Number(length) ? response.subarray(start) : undefined;
  const chunks: Buffer[] = [];
  for (let at = start; ; ) {
    const end = response.indexOf("\r\n", at);
    const size = Number.parseInt(response.toString("latin1", at, end), 16);
    if (end < 0 || response.length < end + size + 4) return undefined;
    if (size === 0) return Buffer.concat(chunks);
    chunks.push(response.subarray(end + 2, end + 2 + size));
    at = end + size + 4;
  }
}

/** Makes one HTTP call, checks it, and takes the response as the pattern for all others. */
async function templateFor(target: Reachable, port: number, { request, reply }: Exchange): Promise<Template> {
  if (Buffer.isBuffer(reply)) return { bytes: reply, freeStart: 0, freeEnd: 0 };
  let bytes = Buffer.alloc(0);
  let whole = (): void => {};
  const socket = await open(target, port, (chunk, length) => {
    bytes = Buffer.concat([bytes, chunk.subarray(0, length)]);
    if (bodyOf(bytes) !== undefined) whole();
  });
  await new Promise<void>((resolve, reject) => {
    whole = resolve;
    socket.once("close", () => reject(new Error(`${target.peer} closed the connection.`))).write(request);
  });
  socket.destroy();
  const head = bytes.toString("latin1", 0, bytes.indexOf("\r\n\r\n"));
  if (!head.startsWith("HTTP/1.1 200") || !reply(bodyOf(bytes) as Buffer))
    throw new Error(`${target.peer} gave a wrong reply: ${bytes.subarray(0, 400)}`);
  const date = /\r\ndate: [^\r]*/i.exec(head);
  return { bytes, freeStart: date?.index ?? 0, freeEnd: date ? date.index + date[0].length : 0 };
}

/** One connection. `onReplies` is told how many whole, right replies each read finished. */
export class LoadConnection {
  socket!: Socket;
  /** How many requests are unanswered. */
  owed = 0;
  onReplies: (count: number) => void = () => {};
  onFault: (error: Error) => void = () => {};
  /** How much of the current reply has come. */
  private at = 0;

  constructor(
    private template: Template,
    /** The template many times over, so that a read of RESP replies is checked in one comparison. */
    private repeated: Buffer | undefined,
  ) {}

  async login(request: Buffer): Promise<void> {
    const { template, repeated } = this;
    this.template = { bytes: Buffer.from("+OK\r\n"), freeStart: 0, freeEnd: 0 };
    this.repeated = undefined;
    await new Promise((resolve, reject) => {
      this.onReplies = resolve;
      this.onFault = reject;
      this.send(request, 1);
    });
    this.template = template;
    this.repeated = repeated;
  }

  send(requests: Buffer, count: number): void {
    this.owed += count;
    this.socket.write(requests);
  }

  receive(bytes: Buffer, length: number): void {
    const size = this.template.bytes.length;
    const end = this.at + length;
    if (end > this.owed * size || !this.matches(bytes, length)) {
      this.onFault(
        new Error(`A wrong reply came: ${JSON.stringify(bytes.toString("latin1", 0, Math.min(length, 300)))}`),
      );
      return;
    }
    const count = Math.floor(end / size);
    this.at = end % size;
    this.owed -= count;
    if (count > 0) this.onReplies(count);
  }

  private matches(bytes: Buffer, length: number): boolean {
    const { repeated, template } = this;
    if (repeated !== undefined && this.at + length <= repeated.length)
      return bytes.compare(repeated, this.at, this.at + length, 0, length) === 0;
    for (let from = 0, at = this.at; from < length; ) {
      const stop =
        at < template.freeStart ? template.freeStart : at < template.freeEnd ? template.freeEnd : template.bytes.length;
      const count = Math.min(stop - at, length - from);
      const free = at >= template.freeStart && at < template.freeEnd;
      if (!free && bytes.compare(template.bytes, at, at + count, from, from + count) !== 0) return false;
      from += count;
      at = (at + count) % template.bytes.length;
    }
    return true;
  }
}

/** Something that makes calls for a while, and says how many were answered. */
export interface Load extends Disposable {
  run(seconds: number): Promise<number>;
}

export class LoadConnections implements Load {
  private constructor(
    readonly connections: LoadConnection[],
    readonly request: Buffer,
    readonly replySize: number,
    readonly depth: number,
  ) {}

  /** Each connection sends `depth` requests in one write, and the next lot once all are answered. */
  static async open(target: Reachable, payload: Payload, count: number, depth = 1): Promise<LoadConnections> {
    const exchange = target.exchange(payload);
    const port = target.portFor(payload);
    const template = await templateFor(target, port, exchange);
    const repeated = !Buffer.isBuffer(exchange.reply)
      ? undefined
      : Buffer.alloc(template.bytes.length * depth, template.bytes);
    const connections: LoadConnection[] = [];
    for (let i = 0; i < count; i++) {
      const connection = new LoadConnection(template, repeated);
      connection.socket = await open(target, port, (bytes, length) => connection.receive(bytes, length));
      connection.socket
        .on("error", (error) => connection.onFault(error))
        .on("end", () => connection.onFault(new Error(`${target.peer} closed a connection.`)));
      if (exchange.login) await connection.login(exchange.login);
      connections.push(connection);
    }
    return new LoadConnections(connections, exchange.request, template.bytes.length, depth);
  }

  /** Runs `work`, which calls `done`. A wrong reply, a lost connection or a long silence fails it. */
  supervise<T>(seconds: number, work: (done: (result: T) => void) => void): Promise<T> {
    let timer: NodeJS.Timeout;
    return new Promise<T>((resolve, reject) => {
      timer = setTimeout(() => reject(new Error("The server stopped answering.")), seconds * 1000 + PATIENCE_MS);
      for (const connection of this.connections) {
        connection.onFault = reject;
        if (!connection.socket.readable) reject(new Error("The server closed a connection."));
      }
      work(resolve);
    }).finally(() => clearTimeout(timer));
  }

  /** With `most`, it also stops once that many calls are answered. */
  run(seconds: number, most = Number.POSITIVE_INFINITY): Promise<number> {
    const { connections, depth } = this;
    const batch = Buffer.alloc(this.request.length * depth, this.request);
    let going = true;
    const timer = setTimeout(() => (going = false), seconds * 1000);
    return this.supervise<number>(seconds, (done) => {
      let calls = 0;
      let sent = 0;
      let busy = connections.length;
      const next = (connection: LoadConnection): void => {
        if (going && sent < most) {
          sent += depth;
          connection.send(batch, depth);
        } else if (--busy === 0) done(calls);
      };
      for (const connection of connections) {
        connection.onReplies = (count) => {
          calls += count;
          if (connection.owed === 0) next(connection);
        };
        next(connection);
      }
    }).finally(() => clearTimeout(timer));
  }

  [Symbol.dispose](): void {
    for (const connection of this.connections) connection.socket.destroy();
  }
}
