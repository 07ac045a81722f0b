// The gateway's ports, which follow the configuration.

import { once } from "node:events";
import { type AddressInfo, createServer, type Server, type Socket } from "node:net";
import { SetupError } from "../../protocol/errors.js";

export interface ListenAddress {
  /** Tells apart the listeners that have the same host and port. */
  scheme: "http" | "https" | "acme";
  bind: string | undefined;
  port: number;
  /** The configuration's key for the port. */
  key: string;
}

const idOf = ({ scheme, bind, port }: ListenAddress): string => `${scheme} ${bind} ${port}`;

export class Listeners {
  readonly sockets: Set<Socket> = new Set();
  private readonly open: Map<string, { address: ListenAddress; server: Server; port: number }> = new Map();

  constructor(
    private readonly maxConnections: number,
    private readonly accept: (socket: Socket, scheme: ListenAddress["scheme"]) => void,
  ) {}

  /** The port that is really bound, which differs where the configuration says 0. */
  portOf(address: ListenAddress): number {
    return this.open.get(idOf(address))?.port ?? address.port;
  }

  /**
   * Listens on `addresses`, and closes the other listeners but not their connections. If an address cannot be opened,
   * nothing changes.
   */
  async update(addresses: readonly ListenAddress[]): Promise<void> {
    const before = [...this.open].map(([id, { address, port }]) => ({ id, address, port }));
    const wanted = new Set(addresses.map(idOf));
    const stale = before.filter(({ id }) => !wanted.has(id));
    // A port that moves to another address must be closed before it can be opened again.
    for (const { id, port } of stale) if (addresses.some((address) => address.port === port)) this.shut(id);
    try {
      for (const address of addresses) if (!this.open.has(idOf(address))) await this.listen(address, address.port);
    } catch (error) {
      for (const id of wanted) if (!before.some((old) => old.id === id)) this.shut(id);
      for (const { id, address, port } of stale) if (!this.open.has(id)) await this.listen(address, port);
      throw error;
    }
    for (const { id } of stale) this.shut(id);
  }

  private shut(id: string): void {
    this.open.get(id)?.server.close();
    this.open.delete(id);
  }

  private async listen(address: ListenAddress, port: number): Promise<void> {
    const server = createServer({ noDelay: true, allowHalfOpen: true }, (socket) => this.admit(socket, address));
    try {
      await once(server.listen({ host: address.bind, port, backlog: 4096 }), "listening");
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException;
      if (code === "EADDRINUSE")
        throw new SetupError(`Port ${port} is in use. Stop the other server or choose another ${address.key}.`);
      if (code === "EACCES")
        throw new SetupError(`This user may not listen on port ${port}. Choose another ${address.key}.`);
      throw new SetupError(
        `${address.bind} cannot be listened on (${code}). Choose an address of this machine as bind.`,
      );
    }
    // A connection that cannot be accepted, for want of descriptors, must not end the gateway.
    server.on("error", () => {});
    this.open.set(idOf(address), { address, server, port: (server.address() as AddressInfo).port });
  }

  private admit(socket: Socket, { scheme }: ListenAddress): void {
    socket.on("error", () => {});
    if (this.sockets.size < this.maxConnections) {
      this.sockets.add(socket.once("close", () => this.sockets.delete(socket)));
      this.accept(socket, scheme);
    } else if (scheme === "https") socket.destroy();
    else {
      const why = `-OVERLOADED the gateway has ${this.maxConnections} connections (--max-connections)\r\n`;
      socket
        .resume()
        .end(`HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: ${why.length}\r\n\r\n${why}`);
      setTimeout(() => socket.destroy(), 250);
    }
  }
}
