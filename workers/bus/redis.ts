// --bus: messages travel through Redis or Valkey, under their own channel names, and so between machines.

import { isUtf8 } from "node:buffer";
import { isIP } from "node:net";
import type { Redis } from "ioredis";
import { explain } from "../../protocol/error-fields.js";
import { errorReply, printable, SetupError } from "../../protocol/errors.js";
import type { Logger } from "../../server/define/log.js";
import { type Bus, BusDown, type BusListener } from "../../server/pubsub/bus.js";
import { isPattern, nameOf, type Topic, topicOf } from "../../server/pubsub/topic.js";

const PING_MS = 1000;
const MOST_SILENT_PINGS = 5;

/** Ends a connection that has fallen silent, so that ioredis makes another. By itself it may wait for hours. */
function watchSilence(redis: Redis): NodeJS.Timeout {
  let progress = "";
  let silent = 0;
  return setInterval(() => {
    const { status, stream } = redis;
    const now = status === "connect" || status === "ready" ? `${stream.localPort} ${stream.bytesRead}` : "";
    silent = now !== "" && now === progress ? silent + 1 : 0;
    progress = now;
    if (silent >= MOST_SILENT_PINGS) stream.destroy(new Error(`no answer for ${MOST_SILENT_PINGS * PING_MS} ms`));
    else if (status === "ready") redis.ping().catch(() => {});
  }, PING_MS).unref();
}

/** ioredis sends no server name by itself, and hosted services route by that name. TLS forbids an address as the name. */
function tlsOf(url: string): { servername: string } | undefined {
  const { protocol, hostname } = new URL(url);
  const isAddress = hostname.startsWith("[") || isIP(hostname) !== 0;
  return protocol === "rediss:" && !isAddress ? { servername: hostname } : undefined;
}

export async function redisBus(url: string, listener: BusListener, log: Logger): Promise<Bus> {
  const { Redis } = await import("ioredis").catch(() => {
    throw new SetupError("--bus needs the package ioredis. Install it: npm install ioredis");
  });
  // Nothing is queued or sent again, so no message arrives twice. ioredis would subscribe again by text, and names are bytes.
  const options = {
    lazyConnect: true,
    enableOfflineQueue: false,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
    autoResubscribe: false,
    tls: tlsOf(url),
  };
  const [sender, receiver] = [0, 1].map(
    () => new Redis(url, { ...options, retryStrategy: (attempt) => Math.min(attempt * 50, 1000) }),
  );
  const topics = new Set<Topic>();
  const change = (topic: Topic, on: boolean): Promise<unknown> => {
    const name = nameOf(topic);
    if (isPattern(topic))
      return on ? receiver.psubscribe(name as unknown as string) : receiver.punsubscribe(name as unknown as string);
    return on ? receiver.subscribe(name) : receiver.unsubscribe(name);
  };
  let connected = false;
  const watches = [sender, receiver].map(watchSilence);
  const close = (): void => {
    connected = false;
    for (const watch of watches) clearInterval(watch);
    sender.disconnect();
    receiver.disconnect();
  };

  let trouble: string | undefined;
  const complain = (why: string): void => {
    if (connected && trouble === undefined)
      log.warn(`The bus cannot be reached, and messages are not carried until it is back: ${why}`);
    trouble ??= why;
  };
  for (const redis of [sender, receiver]) {
    redis.on("error", (error) => complain(explain(error)));
    redis.on("close", () => complain("it closed the connection"));
  }
  receiver.on("messageBuffer", (channel, message) => listener.deliver(topicOf(false, channel), channel, message));
  receiver.on("pmessageBuffer", (pattern, channel, message) => {
    listener.deliver(topicOf(true, Buffer.from(pattern)), channel, message);
  });
  try {
    await Promise.all([sender.connect(), receiver.connect()]);
  } catch (error) {
    close();
    throw new SetupError(`--bus cannot be reached: ${trouble ?? explain(error)}`);
  }
  connected = true;
  const recovered = (): void => {
    if (trouble === undefined || sender.status !== "ready" || receiver.status !== "ready") return;
    trouble = undefined;
    log.info("The bus is back.");
  };
  const refused = (error: Error): void => {
    // Any other failure means that the connection is lost again, and the next "ready" tries anew.
    if (error.name === "ReplyError")
      log.error(`The bus refuses a subscription, which gets no messages: ${printable(error.message)}`);
  };
  let subscribing: Promise<unknown> = Promise.resolve();
  sender.on("ready", () => subscribing.then(recovered));
  receiver.on("ready", () => {
    subscribing = Promise.all([...topics].map((topic) => change(topic, true).catch(refused))).then(recovered);
    listener.reconnected();
  });

  return {
    async listen(topic, count, counted) {
      // ioredis tells which pattern matched as text, and would confuse two such.
      if (isPattern(topic) && !isUtf8(nameOf(topic))) throw errorReply.plain("under --bus a pattern must be UTF-8");
      if (count > 0) topics.add(topic);
      else topics.delete(topic);
      // Redis counts a worker once, so only its first subscriber is owed what arrives before the answer.
      if (count === 1) counted?.();
      // While it is down, the topic is only noted. Each subscriber waits for its own confirmation, as the first may be under way.
      if (receiver.status === "ready") await change(topic, count > 0);
    },
    async publish(channel, message) {
      if (sender.status !== "ready") throw new BusDown("bus-down");
      return sender.publish(channel, message);
    },
    async survey([kind, names]) {
      if (sender.status !== "ready") throw new BusDown("bus-down");
      const answer = await sender.callBuffer("PUBSUB", kind, ...names.map((name) => Buffer.from(name, "latin1")));
      if (kind === "numpat") return [answer as number];
      const items = answer as (Buffer | number)[];
      return kind === "numsub"
        ? items.filter((item) => typeof item === "number")
        : items.map((name) => (name as Buffer).toString("latin1"));
    },
    close,
  };
}
