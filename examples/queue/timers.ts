// The watchdog, the heartbeat, and the removal of idle consumers and of the trash. They run in the leader, and so once.

import { setTimeout as delay } from "node:timers/promises";
import type { Publish } from "respack";
import { inSlices, SLICE, type Storage } from "../storage/storage.js";
import { Mailbox, trashOf } from "./mailbox.js";

/** In milliseconds. 0 turns one off. */
export type Times = Record<"active" | "delayed" | "heartbeat" | "idle", number>;

const STEPS_PER_MOVE = 5;
const CLEAR_MS = 1000;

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

/** Idleness counts from `since` at the earliest: nobody could pull while the server was down. */
function watch(mailbox: Mailbox, times: Times, since: number, hasRoom: () => boolean): void {
  const { lastPullAt, createdAt } = mailbox.consumer;
  if (times.idle > 0 && Math.max(lastPullAt ?? createdAt, since) + times.idle < Date.now()) {
    mailbox.destroy();
    return;
  }
  for (const status of ["delayed", "active"] as const) {
    for (const message of times[status] === 0 ? [] : mailbox.messages(status)) {
      if (Number(message.times[status]) + times[status] > Date.now() || !hasRoom()) break;
      if (status === "active") mailbox.move(message, "delayed");
      else mailbox.move({ ...message, error: "it was neither completed nor failed in time" }, "failed");
      mailbox.save();
    }
  }
}

/** Does a slice of the watchdog's work, and says whether it had to leave some. */
function watchSome(storage: Storage, times: Times, since: number): boolean {
  let room = SLICE / STEPS_PER_MOVE;
  for (const mailbox of Mailbox.all(storage)) watch(mailbox, times, since, () => room-- > 0);
  return room < 0;
}

/** Clears what has been flushed or destroyed, beside the timers, which a large clearing must not hold up. */
export async function keepClearing(storage: Storage, signal: AbortSignal): Promise<never> {
  const trash = trashOf(storage);
  for (;;) {
    if (!storage.read(() => trash.isEmpty)) await inSlices(storage, () => trash.clearSome(), signal);
    await delay(CLEAR_MS, undefined, { signal });
  }
}

export async function runTimers(storage: Storage, times: Times, publish: Publish, signal: AbortSignal): Promise<never> {
  const tick = Math.max(
    10,
    Math.min(1000, ...Object.values(times).map((time) => (time || Number.POSITIVE_INFINITY) / 5)),
  );
  const since = Date.now();
  for (let beatAt = Date.now() + times.heartbeat; ; ) {
    await delay(tick, undefined, { signal });
    await inSlices(storage, () => watchSome(storage, times, since), signal);
    if (times.heartbeat === 0 || Date.now() < beatAt) continue;
    beatAt = Math.max(beatAt + times.heartbeat, Date.now());
    const beats = storage
      .read(() => Mailbox.all(storage))
      .map(({ consumer: { id, counts } }) => publish(id, JSON.stringify({ consumer: id, pending: counts.pending })));
    // While the bus is down heartbeats are lost, and the watchdog must go on.
    await Promise.allSettled(beats);
  }
}
