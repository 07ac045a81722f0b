// What a new socket passes before it is a connection: the PROXY header, the allow-list, the limit, and TLS.

import type { Socket } from "node:net";
import type { TLSSocket, Server as TlsServer } from "node:tls";
import { errorReply, messageOf } from "../../protocol/errors.js";
import { readProxyHeader } from "../../protocol/proxy-header.js";
import type { Connections } from "../connections.js";
import type { ConnectionInfo } from "../define/context.js";
import type { Runtime } from "../runtime/runtime.js";
import { inNetworks, plainAddress } from "../settings/networks.js";
import type { TlsFiles } from "../settings/tls-files.js";
import { canAdopt, takeHandle } from "./pooled-socket.js";
import { ignore, LINGER_MS, SocketTransport } from "./socket-transport.js";

type Peer = Pick<ConnectionInfo, "address" | "port">;

/** How many sockets may be open only to be told why they were turned away. Any more are simply closed. */
const MOST_LINGERING = 256;

export class Acceptor {
  /** Sockets whose PROXY header or TLS handshake is not finished. They count as connections. */
  private readonly handshakes: Map<Socket, { peer: Peer; timer: NodeJS.Timeout }> = new Map();
  private readonly runtime: Runtime;
  private readonly lingering: Set<Socket> = new Set();
  private readonly isAllowed: ((address: string) => boolean) | undefined;
  private readonly isProxy: ((address: string) => boolean) | undefined;
  private readonly tls: TlsServer | undefined;
  /** The sockets under TLS handshakes, by their two ends, which is all that a TLS socket publicly shares with them. */
  private readonly tlsHandshakes: Map<string, Socket> = new Map();

  constructor(
    private readonly connections: Connections,
    files: TlsFiles | undefined,
    private readonly pooled: boolean,
  ) {
    const { runtime } = connections;
    this.runtime = runtime;
    const { allow, proxyProtocol, stallTimeout } = runtime.settings;
    this.isAllowed = allow && inNetworks(allow);
    this.isProxy = proxyProtocol && inNetworks(proxyProtocol);
    if (files === undefined) return;
    const mutual = files.ca !== undefined;
    // Importing node:tls takes 50 ms on Node 24, which a server without TLS need not spend.
    this.tls = process.getBuiltinModule("node:tls").createServer({
      ...files,
      requestCert: mutual,
      rejectUnauthorized: mutual,
      handshakeTimeout: stallTimeout,
    });
    this.tls.on("secureConnection", (secure) => this.secured(secure, mutual));
    this.tls.on("tlsClientError", (error, secure) => {
      runtime.log.debug({ cause: messageOf(error) }, "A TLS handshake failed.");
      secure.destroy();
    });
  }

  /** Takes a socket from which nothing has been read. */
  accept(socket: Socket): void {
    const { runtime } = this;
    socket.on("error", ignore);
    socket.allowHalfOpen = true;
    const address = socket.remoteAddress && plainAddress(socket.remoteAddress);
    const peer = { address, port: socket.remotePort };
    // A TCP socket has no address only if its peer is gone already.
    if (address === undefined && runtime.settings.socket === undefined) {
      socket.destroy();
      return;
    }
    const proxied = this.isProxy !== undefined && (address === undefined || this.isProxy(address));
    if (!proxied && !this.allows(socket, peer)) return;
    if (this.connections.size + this.handshakes.size >= runtime.settings.maxConnections) {
      runtime.counters.refused("max_connections");
      this.turnAway(socket, errorReply.tooManyClients.line);
      return;
    }
    socket.setNoDelay(true).setKeepAlive(true, 60_000);
    if (proxied) this.readHeader(socket, peer);
    else this.openConnection(socket, peer);
  }

  /** Whether a socket is on its way to being a connection. */
  get hasHandshakes(): boolean {
    return this.handshakes.size > 0;
  }

  /** Drops the sockets that are not connections yet. */
  close(): void {
    for (const socket of [...this.handshakes.keys(), ...this.lingering]) socket.destroy();
  }

  private allows(socket: Socket, { address }: Peer): boolean {
    if (address === undefined || (this.isAllowed?.(address) ?? true)) return true;
    this.runtime.counters.refused("address");
    this.runtime.log.debug({ address }, "Refused an address that --allow does not list.");
    this.turnAway(socket, errorReply.denied.line);
    return false;
  }

  private turnAway(socket: Socket, line: string): void {
    if (this.tls !== undefined || this.lingering.size >= MOST_LINGERING) {
      socket.destroy();
      return;
    }
    const timer = setTimeout(() => socket.destroy(), LINGER_MS);
    this.lingering.add(socket);
    socket.once("close", () => {
      clearTimeout(timer);
      this.lingering.delete(socket);
    });
    socket.resume().end(`-${line}\r\n`);
  }

  private trackHandshake(socket: Socket, peer: Peer): void {
    const timer = setTimeout(() => socket.destroy(), this.runtime.settings.stallTimeout);
    this.handshakes.set(socket, { peer, timer });
    socket.once("close", () => this.endHandshake(socket));
  }

  private endHandshake(socket: Socket): Peer | undefined {
    const entry = this.handshakes.get(socket);
    clearTimeout(entry?.timer);
    this.handshakes.delete(socket);
    return entry?.peer;
  }

  private readHeader(socket: Socket, proxy: Peer): void {
    let received = Buffer.alloc(0);
    const onEnd = (): unknown => socket.destroy();
    const onData = (chunk: Buffer): void => {
      received = Buffer.concat([received, chunk]);
      let header: ReturnType<typeof readProxyHeader>;
      try {
        header = readProxyHeader(received);
      } catch (error) {
        socket.off("data", onData);
        this.endHandshake(socket);
        this.runtime.counters.refused("proxy_header");
        this.turnAway(socket, errorReply.protocol(messageOf(error)).line);
        return;
      }
      if (header === undefined) return;
      socket.off("data", onData).off("end", onEnd).pause();
      this.endHandshake(socket);
      if (received.length > header.length) socket.unshift(received.subarray(header.length));
      const { source } = header;
      // A header without a source is the proxy's own health check, which the allow-list need not name.
      const peer = source ? { address: plainAddress(source.address), port: source.port } : proxy;
      if (source !== undefined && !this.allows(socket, peer)) return;
      // Node is in the middle of a read on this socket, so it is handed on afterwards.
      process.nextTick(() => socket.destroyed || this.openConnection(socket, peer));
    };
    this.trackHandshake(socket, proxy);
    socket.on("data", onData).once("end", onEnd).resume();
  }

  private openConnection(socket: Socket, peer: Peer): void {
    if (this.tls === undefined) {
      this.letIn(socket, { ...peer, certificate: undefined }, this.pooled && canAdopt(socket));
      return;
    }
    const ends = endsOf(socket);
    this.trackHandshake(socket, peer);
    this.tlsHandshakes.set(ends, socket);
    socket.once("close", () => this.tlsHandshakes.get(ends) === socket && this.tlsHandshakes.delete(ends));
    this.tls.emit("connection", socket);
  }

  private secured(secure: TLSSocket, mutual: boolean): void {
    const ends = endsOf(secure);
    const socket = this.tlsHandshakes.get(ends);
    const peer = socket && this.endHandshake(socket);
    this.tlsHandshakes.delete(ends);
    if (peer === undefined) {
      secure.destroy();
      return;
    }
    this.letIn(secure, { ...peer, certificate: mutual ? secure.getPeerCertificate() : undefined }, false);
  }

  private letIn(socket: Socket, peer: Omit<ConnectionInfo, "id">, pooled: boolean): void {
    const { connections } = this;
    const early: Buffer | null = pooled && socket.readableLength > 0 ? socket.read() : null;
    const { connection } = new SocketTransport(connections, pooled ? takeHandle(socket) : socket, peer);
    this.runtime.counters.connections++;
    connections.runConnectHook(connection);
    if (early !== null) connection.receive(early, early.length);
  }
}

const endsOf = (socket: Socket): string => `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
