// TLS with the right certificate, and the plain port that goes with `hosts`.

import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { createServer, type Server } from "node:tls";
import type { Setup } from "../config/file.js";
import { authorityOf, hostIn } from "../http/site-check.js";
import { ALPN_PROTOCOLS, HEAD_TIMEOUT_MS, type HttpVersions } from "../http/versions.js";
import type { Log } from "../log.js";
import { Acme } from "./acme.js";

const CHALLENGES = "/.well-known/acme-challenge/";

export class Https {
  private readonly server: Server;
  private acme: Acme | undefined = undefined;
  private hosts: readonly string[] = [];
  private port = 443;

  constructor(
    versions: HttpVersions,
    private readonly log: Log,
  ) {
    this.server = createServer(
      {
        ALPNProtocols: ALPN_PROTOCOLS,
        handshakeTimeout: HEAD_TIMEOUT_MS,
        SNICallback: (name, done) => done(null, this.acme?.contexts.get(name.toLowerCase())),
      },
      (socket) =>
        versions.serve(
          socket.on("error", () => {}),
          socket.alpnProtocol === "h2",
        ),
    );
    // Node leaves the socket of a handshake that has timed out open.
    this.server.on("tlsClientError", (_, socket) => socket.destroy());
  }

  accept(socket: Socket): void {
    this.server.emit("connection", socket);
  }

  /**
   * Does the steps of a change that can fail. The function that it gives completes the change, once the ports are open.
   */
  async prepare({ config, certificate }: Setup): Promise<(port: number) => void> {
    const wanted = config.hosts.length > 0 && certificate === undefined;
    const same = JSON.stringify(this.acme?.config) === JSON.stringify(config.acme);
    const acme = wanted ? (same ? this.acme : await Acme.create(config.acme, this.log)) : undefined;
    return (port) => {
      if (acme !== this.acme) this.acme?.serve([]);
      this.acme = acme;
      this.hosts = config.hosts;
      this.port = port;
      this.server.setSecureContext(certificate ?? {});
      acme?.serve(config.hosts);
    };
  }

  /** Answers the authority's challenges, and sends everybody else to HTTPS. */
  answerPlainly(request: IncomingMessage, response: ServerResponse): void {
    const { url = "" } = request;
    const host = hostIn(authorityOf(request));
    const answer = url.startsWith(CHALLENGES) ? this.acme?.challenges.get(url.slice(CHALLENGES.length)) : undefined;
    if (answer !== undefined) response.writeHead(200, { "content-type": "text/plain" });
    else if (this.hosts.includes(host) && url.startsWith("/") && !url.startsWith(CHALLENGES))
      response.writeHead(308, { location: `https://${host}${this.port === 443 ? "" : `:${this.port}`}${url}` });
    else response.writeHead(404);
    response.end(answer ?? "");
  }
}
