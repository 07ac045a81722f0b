// Webhooks. The worker that takes a PUBLISH posts it, so each message is posted once however many workers run.

import { isUtf8 } from "node:buffer";
import { createHash, randomBytes } from "node:crypto";
import { type Logger, type RawArguments, type RawCommand, rawCommand } from "respack";
import { keyOf, type Storage } from "../storage/storage.js";
import { fail, type Needs, writing } from "./commands/kinds.js";

const MOST_WAITING_BYTES = 32 << 20;
const LONGEST_CHANNEL = 16 << 10;
const POST_MS = 5000;

export class Poster {
  private readonly origins: Set<string>;
  /** Each webhook's last post, so that its messages arrive in order. */
  private readonly latest: Map<string, Promise<void>> = new Map();
  private waitingBytes = 0;

  /** `allowed` lists origins, with commas between. */
  constructor(
    allowed: string,
    private readonly log: Logger,
  ) {
    const entries = allowed.split(/[\s,]+/).filter(Boolean);
    const wrong = entries.find((entry) => !URL.canParse(entry) || !/^https?:\/\/[^/@]+\/$/.test(new URL(entry).href));
    if (wrong !== undefined)
      throw new Error("KV_WEBHOOK_ORIGINS takes origins without a path, such as https://example.com");
    this.origins = new Set(entries.map((entry) => new URL(entry).origin));
  }

  allows(url: string): boolean {
    if (!URL.canParse(url)) return false;
    const { protocol, origin, username, password } = new URL(url);
    return /^https?:$/.test(protocol) && username + password === "" && this.origins.has(origin);
  }

  post(id: string, url: string, body: string): void {
    // The list may have changed since the webhook was stored.
    if (!this.allows(url) || this.waitingBytes > MOST_WAITING_BYTES) {
      this.log.warn({ webhook: id }, "A message was not posted: its origin is not allowed, or too many are waiting.");
      return;
    }
    const size = body.length + 1024;
    this.waitingBytes += size;
    const send = async (): Promise<void> => {
      const headers = { "content-type": "application/json" };
      const response = await fetch(url, {
        method: "POST",
        headers,
        body,
        redirect: "manual",
        signal: AbortSignal.timeout(POST_MS),
      });
      await response.body?.cancel();
      if (!response.ok) throw new Error(`status ${response.status}`);
    };
    const posted: Promise<void> = Promise.resolve(this.latest.get(id))
      .then(send)
      .catch((error: Error) => this.log.warn({ webhook: id, cause: error.message }, "A webhook failed."))
      .finally(() => {
        this.waitingBytes -= size;
        if (this.latest.get(id) === posted) this.latest.delete(id);
      });
    this.latest.set(id, posted);
  }

  async finish(): Promise<void> {
    await Promise.all(this.latest.values());
  }
}

/** A webhook's id starts with this, so that a channel's webhooks stand together. */
const tagOf = (channel: Buffer): string => createHash("sha256").update(channel).digest("hex").slice(0, 32);

export function bodyOf(channel: Buffer, message: Buffer): string {
  const text = isUtf8(message);
  return JSON.stringify({
    channel: channel.toString(),
    payload: message.toString(text ? "utf8" : "base64"),
    encoding: text ? "utf8" : "base64",
  });
}

export function channelOf(args: RawArguments): Buffer {
  const channel = args.bytes();
  return channel.length > LONGEST_CHANNEL
    ? fail(`a channel's name may be at most ${LONGEST_CHANNEL} bytes long`)
    : channel;
}

/** The command that removes the row of an id from a table, and says whether it was there. */
export const deleting = (table: string): RawCommand<Needs> =>
  writing("id", (args, { storage }) => {
    const key = keyOf(table, args.bytes().subarray(0, 64));
    const found = storage.has(key);
    if (found) storage.remove(key);
    return Number(found);
  });

const withPoster = rawCommand<Needs & { resources: { storage: Storage; poster: Poster } }>();

export const webhooks = {
  webhookset: withPoster.args("channel url").run((args, { resources: { storage, poster } }) => {
    const [id, url] = [tagOf(args.bytes()) + randomBytes(8).toString("hex"), args.text()];
    if (!poster.allows(url))
      fail("the URL must be http or https, without a login, at an origin that KV_WEBHOOK_ORIGINS lists");
    return storage.write(() => {
      storage.put(keyOf("w", id), Buffer.from(url));
      return id;
    });
  }),
  webhookdel: deleting("w"),
  // Not concurrent: a message must not overtake the write that it tells of.
  publish: withPoster.args("channel message").run(async (args, { resources: { storage, poster }, publish }) => {
    const [channel, message] = [channelOf(args), args.bytes()];
    const count = await publish(channel, message).catch((error: Error) =>
      fail(`the message was not sent: ${error.message}`),
    );
    const hooks = storage.read(() => [...storage.rows(keyOf("w", tagOf(channel)))]);
    for (const { key, value } of hooks)
      poster.post(key.toString("latin1", 1), value.toString(), bodyOf(channel, message));
    return count;
  }),
};
