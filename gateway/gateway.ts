// A running gateway: its parts, and how a configuration is applied to them.

import { setTimeout as delay } from "node:timers/promises";
import { errorFields } from "../protocol/error-fields.js";
import type { Config } from "./config/config.js";
import type { Setup } from "./config/file.js";
import { type ListenAddress, Listeners } from "./http/listeners.js";
import { Router } from "./http/router.js";
import { HttpVersions } from "./http/versions.js";
import { Capacity, type Limits } from "./limits.js";
import type { Log } from "./log.js";
import { Namespaces } from "./namespaces.js";
import { Https } from "./tls/https.js";

const DRAIN_MS = 20_000;

/** The first address is the one that callers use. As in rfront, `port` is ignored if `hosts` is set. */
function listenAddressesOf({ bind, port, hosts, httpPort, httpsPort, tls }: Config): ListenAddress[] {
  if (hosts.length === 0) return [{ scheme: tls ? "https" : "http", bind, port, key: "port" }];
  return [
    { scheme: "https", bind, port: httpsPort, key: "httpsPort" },
    { scheme: "acme", bind, port: httpPort, key: "httpPort" },
  ];
}

export class Gateway {
  private readonly namespaces: Namespaces = new Namespaces();
  private readonly capacity: Capacity;
  private readonly router: Router;
  private readonly versions: HttpVersions;
  private readonly https: Https;
  private readonly listeners: Listeners;

  /** The gateway serves nothing until `apply` is called. */
  constructor(
    config: Config,
    limits: Limits,
    private readonly log: Log,
  ) {
    const onFault = (error: unknown): void => log.error({ error: errorFields(error) }, "A request failed.");
    this.capacity = new Capacity(limits);
    this.router = new Router(config, this.namespaces, this.capacity, onFault);
    this.versions = new HttpVersions({
      request: (request, response) => this.router.request(request, response),
      upgrade: (request, socket, head) => void this.router.upgrade(request, socket, head),
    });
    this.https = new Https(this.versions, log);
    const plain = new HttpVersions({ request: (request, response) => this.https.answerPlainly(request, response) });
    this.listeners = new Listeners(limits.maxConnections, (socket, scheme) => {
      if (scheme === "https") this.https.accept(socket);
      else if (scheme === "http") this.versions.sniff(socket);
      else plain.serve(socket, false);
    });
  }

  /** Applies a configuration, and gives the address that the gateway serves. If this rejects, nothing has changed. */
  async apply(setup: Setup): Promise<{ url: string; port: number }> {
    const { config } = setup;
    const addresses = listenAddressesOf(config);
    const switchTls = await this.https.prepare(setup);
    await this.listeners.update(addresses);
    const port = this.listeners.portOf(addresses[0]);
    switchTls(port);
    this.router.config = config;
    this.namespaces.update(config.namespaces);
    for (const [namespace, { rules }] of config.namespaces)
      if (rules.size === 0)
        this.log.warn(
          { namespace },
          'The acl has no token, so everybody is refused. The token "" is a caller without one.',
        );
    const host = config.hosts[0] ?? config.bind;
    return { url: `${addresses[0].scheme}://${host.includes(":") ? `[${host}]` : host}:${port}`, port };
  }

  /** Stops listening, closes the WebSockets, and waits a while for the requests in flight. */
  async close(): Promise<void> {
    await this.listeners.update([]);
    this.router.websockets.closeAll();
    const deadline = Date.now() + DRAIN_MS;
    do {
      this.versions.closeIdle();
      await delay(50);
    } while (this.capacity.exchanges.size > 0 && Date.now() < deadline);
  }
}
