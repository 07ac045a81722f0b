// A raw socket to a server, for tests that care about exact bytes.

import { once } from "node:events";
import { connect } from "node:net";
import { decode, encode, RespReader, serialize } from "respack/protocol";

/** A request of plain words. */
export const words = (...parts) => serialize(parts.map((part) => (typeof part === "number" ? String(part) : part)));
/** A call: a name, and arguments as msgpack. */
export const request = (name, ...args) => words(name, ...args.map(encode));
export const tagged = (id, options, name, ...args) =>
  words("RPC.CALL", id, options ? encode(options) : "", name, ...args.map(encode));
export const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");

/** A reply in short: msgpack decoded, `+OK`, `-CODE details`, and arrays of these. */
export function short(reply) {
  if (reply.type === "bulk") return decode(reply.value, { maxDepth: 1000 });
  if (reply.type === "simple") return `+${reply.value}`;
  if (reply.type === "error") return `-${reply.value}`;
  if (reply.type === "array" || reply.type === "push") return reply.value.map(short);
  return reply.value ?? null;
}

export class Peer {
  reader = new RespReader();
  received = [];
  ended = false;
  wake = () => {};

  constructor(socket) {
    this.socket = socket;
    socket.setNoDelay(true).on("error", () => {});
    socket.on("data", (chunk) => {
      if (this.received.length < 1000) this.received.push(chunk);
      this.reader.feed(chunk);
      this.wake();
    });
    this.closed = new Promise((resolve) => {
      const end = () => {
        this.ended = true;
        this.wake();
        resolve();
      };
      socket.on("end", end).on("close", end);
    });
  }

  static async open(server, options = {}) {
    const socket = connect({ host: "127.0.0.1", port: server.port, ...options });
    await once(socket, "connect");
    return new Peer(socket);
  }

  /** One that has switched to RESP3. */
  static async open3(server) {
    const peer = await Peer.open(server);
    await peer.exact(words("HELLO", 3));
    return peer;
  }

  /** Resolves once the bytes have left this process. */
  send(...chunks) {
    return new Promise((resolve) =>
      this.socket.write(Buffer.concat(chunks.map((chunk) => Buffer.from(chunk))), resolve),
    );
  }

  /** Sends the chunks, and gives the next reply as it stands on the wire. */
  async exact(...chunks) {
    if (chunks.length > 0) void this.send(...chunks);
    for (;;) {
      const reply = this.reader.read();
      if (reply !== undefined) return reply;
      if (this.ended) throw new Error("the server closed the connection");
      await new Promise((resolve) => {
        this.wake = resolve;
      });
    }
  }

  async ask(...chunks) {
    return short(await this.exact(...chunks));
  }

  /** The next reply's bulk string, as text. */
  async text(...chunks) {
    return String((await this.exact(...chunks)).value);
  }

  call(name, ...args) {
    return this.ask(request(name, ...args));
  }

  async replies(count, ...chunks) {
    if (chunks.length > 0) void this.send(...chunks);
    const all = [];
    while (all.length < count) all.push(await this.ask());
    return all;
  }

  /** Everything that the server sent, once it has closed. */
  async all() {
    await this.closed;
    return Buffer.concat(this.received).toString("latin1");
  }

  [Symbol.dispose]() {
    this.socket.destroy();
  }
}
