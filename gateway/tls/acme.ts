// Gets and renews a certificate for each host, by ACME's http-01 challenge.

import { X509Certificate } from "node:crypto";
import { Socket } from "node:net";
import { createSecureContext, type SecureContext, TLSSocket } from "node:tls";
import { explain } from "../../protocol/error-fields.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import type { AcmeConfig } from "../config/config.js";
import { ALPN_PROTOCOLS } from "../http/versions.js";
import type { Log } from "../log.js";
import { failFast, TryLater } from "./acme-http.js";
import { CertificateStore } from "./certificate-store.js";

type Library = typeof import("acme-client");

const ACCOUNT = "account.json";
const HOUR = 3_600_000;
/** Let's Encrypt allows five failed validations an hour for a host. */
const RETRIES_MS = [60_000, 600_000, HOUR];

function contextOf(pem: string): SecureContext {
  const secureContext = createSecureContext({ cert: pem, key: pem });
  // A handshake that needs a second hello goes on in the host's context, and Node gives a context ALPN only once a socket
  // has been made with it. Without this socket those callers would lose HTTP/2.
  new TLSSocket(new Socket(), { isServer: true, secureContext, ALPNProtocols: ALPN_PROTOCOLS }).destroy();
  return secureContext;
}

export class Acme {
  /** What to answer to each challenge, by its token. */
  readonly challenges: Map<string, string> = new Map();
  readonly contexts: Map<string, SecureContext> = new Map();
  private readonly timers: Map<string, NodeJS.Timeout> = new Map();
  /** One order at a time, so that the account is made only once. */
  private orders: Promise<void> = Promise.resolve();

  private constructor(
    private readonly library: Library,
    readonly config: AcmeConfig,
    private readonly store: CertificateStore,
    private readonly log: Log,
  ) {}

  /** Throws a `SetupError`. */
  static async create(config: AcmeConfig, log: Log): Promise<Acme> {
    const loaded = await import("acme-client").catch(() => {
      throw new SetupError(
        "Certificates for hosts need the package acme-client: npm install acme-client. Or give tls.cert and tls.key.",
      );
    });
    const library = (loaded as unknown as { default: Library }).default;
    failFast(library.axios);
    return new Acme(library, config, new CertificateStore(config), log);
  }

  /** Looks after these hosts from now on, and no others. */
  serve(hosts: readonly string[]): void {
    for (const [host, timer] of this.timers) {
      if (hosts.includes(host)) continue;
      clearTimeout(timer);
      this.timers.delete(host);
      this.contexts.delete(host);
    }
    for (const host of hosts) if (!this.timers.has(host)) this.renewAt(host, this.loadStored(host), 0);
  }

  private loadStored(host: string): number {
    try {
      const pem = this.store.get(`${host}.pem`);
      return pem === undefined ? 0 : this.use(host, pem);
    } catch (error) {
      this.log.warn({ host }, `The stored certificate cannot be used, so a new one is ordered: ${messageOf(error)}`);
      return 0;
    }
  }

  /** Serves a key and its chain, and says when to renew them: with a third of their life left, as Let's Encrypt advises. */
  private use(host: string, pem: string): number {
    const { validFrom, validTo } = new X509Certificate(pem);
    this.contexts.set(host, contextOf(pem));
    return Date.parse(validTo) - (Date.parse(validTo) - Date.parse(validFrom)) / 3;
  }

  private renewAt(host: string, time: number, failures: number): void {
    const wake = (): void => {
      if (Date.now() < time) this.renewAt(host, time, failures);
      else this.orders = this.orders.then(() => this.renew(host, timer, failures));
    };
    // The wait goes in short steps, because a timer cannot hold two months, and stands still while the machine sleeps.
    const timer = setTimeout(wake, Math.max(0, Math.min(time - Date.now(), HOUR))).unref();
    this.timers.set(host, timer);
  }

  private async renew(host: string, timer: NodeJS.Timeout, failures: number): Promise<void> {
    const isWanted = (): boolean => this.timers.get(host) === timer;
    try {
      const pem = isWanted() ? await this.order(host) : "";
      if (!isWanted()) return;
      // Renewal has a minimum wait, because a clock that is far ahead makes every new certificate look old.
      const due = this.use(host, pem);
      this.renewAt(host, due > Date.now() ? due : Date.now() + HOUR, 0);
      this.log.info({ host }, "A certificate was issued.");
      this.keep(host, pem);
    } catch (error) {
      const usual = RETRIES_MS[Math.min(failures, RETRIES_MS.length - 1)];
      const pause = error instanceof TryLater ? Math.max(usual, error.waitMs) : usual;
      this.log.error(
        { host },
        `No certificate was issued, and the next try is in ${Math.ceil(pause / 60_000)} min: ${explain(error)}`,
      );
      if (isWanted()) this.renewAt(host, Date.now() + pause, failures + 1);
    }
  }

  private keep(host: string, pem: string): void {
    try {
      this.store.set(`${host}.pem`, pem);
    } catch (error) {
      this.log.error({ host }, `The certificate is in use, but could not be stored: ${messageOf(error)}`);
    }
  }

  /** The account's address is kept with its key. Without it the library sends an empty update, which authorities may refuse. */
  private async logIn(): Promise<InstanceType<Library["Client"]>> {
    const { Client, crypto } = this.library;
    const { directory, email } = this.config;
    const stored = this.store.get(ACCOUNT);
    const { key, url } = stored
      ? JSON.parse(stored)
      : { key: String(await crypto.createPrivateEcdsaKey()), url: undefined };
    const client = new Client({ directoryUrl: directory, accountKey: key, accountUrl: url, backoffMin: 1000 });
    if (url !== undefined) return client;
    await client.createAccount({ termsOfServiceAgreed: true, contact: email ? [`mailto:${email}`] : undefined });
    this.store.set(ACCOUNT, JSON.stringify({ key, url: client.getAccountUrl() }));
    return client;
  }

  private async order(host: string): Promise<string> {
    const { crypto } = this.library;
    const client = await this.logIn();
    const [key, csr] = await crypto.createCsr({ altNames: [host] }, await crypto.createPrivateEcdsaKey());
    const chain = await client.auto({
      csr,
      challengePriority: ["http-01"],
      // Behind NAT a machine often cannot reach its own public name, though the authority can.
      skipChallengeVerification: true,
      challengeCreateFn: async (_, { token }, answer) => void this.challenges.set(token, answer),
      challengeRemoveFn: async (_, { token }) => void this.challenges.delete(token),
    });
    return `${key}\n${chain}`;
  }
}
