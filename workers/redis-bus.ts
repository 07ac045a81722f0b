// --bus: messages travel through Redis or Valkey, under their own channel names, and so between machines.

import { messageOf, SetupError } from "../protocol/errors.js";
import { type Bus, BusDown, type BusListener, isPattern, nameOf, type Topic, topicOf } from "../server/hub.js";
import type { Logger } from "../server/log.js";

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
  const close = (): void => {
    sender.disconnect();
    receiver.disconnect();
  };

  let trouble: string | undefined;
  let connected = false;
  for (const redis of [sender, receiver]) {
    redis.on("error", (error) => {
      if (connected && trouble === undefined)
        log.warn(`The bus cannot be reached, and messages are not carried until it is back: ${messageOf(error)}`);
      trouble = messageOf(error);
    });
  }
  receiver.on("messageBuffer", (channel, message) => listener.deliver(topicOf(false, channel), channel, message));
  receiver.on("pmessageBuffer", (pattern, channel, message) => {
    // ioredis gives the pattern as text, which loses bytes that are not UTF-8.
    const exact = topicOf(true, Buffer.from(pattern));
    const topic = topics.has(exact)
      ? exact
      : [...topics].find((each) => isPattern(each) && nameOf(each).toString() === pattern);
    if (topic !== undefined) listener.deliver(topic, channel, message);
  });
  try {
    await Promise.all([sender.connect(), receiver.connect()]);
  } catch (error) {
    close();
    throw new SetupError(`--bus cannot be reached: ${trouble ?? messageOf(error)}`);
  }
  connected = true;
  receiver.on("ready", () => {
    trouble = undefined;
    // A failure here means that the connection is lost again, and the next "ready" tries anew.
    Promise.all([...topics].map((topic) => change(topic, true))).then(
      () => log.info("The bus is back."),
      () => {},
    );
  });

  return {
    async listen(topic, count) {
      if (count > 0) topics.add(topic);
      else topics.delete(topic);
      // While it is down, the topic is only noted. Each subscriber waits for its own confirmation, as the first may be under way.
      if (receiver.status === "ready") await change(topic, count > 0);
    },
    async publish(channel, message) {
      if (sender.status !== "ready") throw new BusDown("the bus cannot be reached");
      return sender.publish(channel, message);
    },
    close,
  };
}
