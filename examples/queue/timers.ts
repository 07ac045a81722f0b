// The watchdog, the heartbeat, and the removal of idle consumers. They run in the leader, and so once.

import { setTimeout as delay } from "node:timers/promises";
import type { Publish } from "respack";
import type { Storage } from "../storage/storage.js";
import { Mailbox, type Message } from "./mailbox.js";

/** In milliseconds. 0 turns one off. */
export type Times = Record<"active" | "delayed" | "heartbeat" | "idle", number>;

const MOST_AT_ONCE = 5000;

export function timesFrom(env: NodeJS.ProcessEnv): Times {
  const read = (name: string, initial: number): number => {
    const given = env[`QUEUE_${name}_SECONDS`]?.trim() || String(initial);
    if (!/^\d+(\.\d+)?$/.test(given))
      throw new Error(`QUEUE_${name}_SECONDS must be a number of seconds, such as 30 or 0.5`);
    return Number(given) * 1000;
  };
  return {
    active: read("ACTIVE", 30),
    delayed: read("DELAYED", 30),
    heartbeat: read("HEARTBEAT", 30),
    idle: read("IDLE", 0),
  };
}

function overdue(mailbox: Mailbox, status: "active" | "delayed", limit: number): Message[] {
  const found: Message[] = [];
  if (limit === 0 || mailbox.consumer.counts[status] === 0) return found;
  for (const message of mailbox.messages(status)) {
    if (Number(message.times[status]) + limit > Date.now() || found.length === MOST_AT_ONCE) break;
    found.push(message);
  }
  return found;
}

/** Idleness counts from `since` at the earliest: nobody could pull while the server was down. */
function watch(mailbox: Mailbox, times: Times, since: number): void {
  const { lastPullAt, createdAt } = mailbox.consumer;
  if (times.idle > 0 && Math.max(lastPullAt ?? createdAt, since) + times.idle < Date.now()) {
    mailbox.destroy();
    return;
  }
  const [lost, late] = [overdue(mailbox, "delayed", times.delayed), overdue(mailbox, "active", times.active)];
  for (const message of lost)
    mailbox.move({ ...message, error: "it was neither completed nor failed in time" }, "failed");
  for (const message of late) mailbox.move(message, "delayed");
  if (lost.length + late.length > 0) mailbox.save();
}

export async function runTimers(storage: Storage, times: Times, publish: Publish, signal: AbortSignal): Promise<never> {
  const tick = Math.max(
    10,
    Math.min(1000, ...Object.values(times).map((time) => (time || Number.POSITIVE_INFINITY) / 5)),
  );
  const since = Date.now();
  for (let beatAt = Date.now() + times.heartbeat; ; ) {
    await delay(tick, undefined, { signal });
    await storage.write(() => {
      for (const mailbox of Mailbox.all(storage)) watch(mailbox, times, since);
    });
    if (times.heartbeat === 0 || Date.now() < beatAt) continue;
    beatAt = Math.max(beatAt + times.heartbeat, Date.now());
    const beats = storage
      .read(() => Mailbox.all(storage))
      .map(({ consumer: { id, counts } }) => publish(id, JSON.stringify({ consumer: id, pending: counts.pending })));
    // While the bus is down heartbeats are lost, and the watchdog must go on.
    await Promise.allSettled(beats);
  }
}
