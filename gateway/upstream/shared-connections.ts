// The connections that all callers of a namespace share for typed calls.

import type { Exchange } from "../../client/calls/pending-call.js";
import type { Channel, ChannelOwner } from "../../client/connections/rpc-connection.js";
import type { RpcError } from "../../protocol/errors.js";
import { Failure } from "../failure.js";
import type { Cluster } from "./servers.js";
import { Link } from "./typed-connection.js";

/** A connection is served by one worker, so several are needed to use them all. */
const MOST_LINKS = 8;
const MOST_RESENDS = 3;
/** How long a failure to open a further connection keeps the next attempt off. */
const PAUSE_MS = 1000;

export class SharedLinks implements ChannelOwner {
  private links: Link[] = [];
  /** The link of this turn of the event loop, whose calls leave in one write. */
  private chosen: Link | undefined = undefined;
  private opening: Promise<Link> | undefined = undefined;
  private failedAt = 0;
  private retiring = false;

  constructor(private readonly cluster: Cluster) {}

  /** The least busy link, or undefined if there is none. */
  pick(): Link | undefined {
    if (this.chosen !== undefined || this.links.length === 0) return this.chosen;
    const link = this.links.reduce((best, each) => (each.channel.load < best.channel.load ? each : best));
    if (link.channel.load > 0 && this.links.length < MOST_LINKS && Date.now() - this.failedAt > PAUSE_MS)
      this.open().catch(() => (this.failedAt = Date.now()));
    this.chosen = link;
    setImmediate(() => (this.chosen = undefined));
    return link;
  }

  /** Rejects with a `Failure`. */
  open(): Promise<Link> {
    this.opening ??= this.add().finally(() => (this.opening = undefined));
    return this.opening;
  }

  private async add(): Promise<Link> {
    if (!(await this.cluster.isRespack()))
      throw new Failure(404, "NO_ROUTE", "the upstream is no respack server, so it has no typed commands. Use /?cmd=");
    const link = await this.cluster.reach(async (address) => {
      const opened = await Link.open(address, this);
      await opened.describe().catch((error: unknown) => {
        opened.close();
        throw error;
      });
      return opened;
    });
    if (link.channel.phase === "ready") this.links.push(link);
    // Once those who wait for it have sent their calls.
    if (this.retiring) setImmediate(() => this.retire());
    return link;
  }

  /** Closes each link once its calls are answered. */
  retire(): void {
    this.retiring = true;
    for (const { channel } of this.links) channel.leave();
  }

  retired(channel: Channel): void {
    this.links = this.links.filter((link) => link.channel !== channel);
    this.chosen = undefined;
  }

  closed(): void {}

  /** A call that is known not to have run, as when a worker is replaced, goes to another connection. */
  unanswered(exchange: Exchange, error: RpcError): void {
    if (error.mayHaveRun || ++exchange.resends > MOST_RESENDS) {
      exchange.fail(error);
      return;
    }
    Promise.resolve(this.pick() ?? this.open()).then(
      (link) => exchange.done || link.channel.send(exchange),
      (failure) => exchange.fail(failure),
    );
  }
}
