// Varied traffic that one worker can serve with CPU to spare. No call of it may be refused.

import { setTimeout as delay } from "node:timers/promises";
import { connect, RespConnection, withOptions } from "respack/client";
import { project, scrape, served } from "../support/servers.js";

const APP = `import { command, defineApp } from "respack";
  import { setTimeout as delay } from "node:timers/promises";
  import { z } from "zod";
  const timed = command().arg("ms", z.number());
  export default defineApp({
    authorize: (_, name) => name !== "hooked" || delay(Math.random() * 150, true),
    commands: {
      wait: timed.concurrent().run(({ ms }) => (ms === 0 ? 0 : delay(ms, ms))),
      hooked: timed.run(({ ms }) => ms),
      limited: timed.concurrency(20).run(({ ms }) => delay(ms, ms)),
      compute: timed.run(({ ms }) => { for (const end = performance.now() + ms; performance.now() < end; ); }),
    },
  });`;

/** Gives the number of calls, and the faults. */
export async function runHealthyTraffic(random, seconds) {
  using folder = project({ "app.mjs": APP });
  await using server = await served(folder.file("app.mjs"));
  await using untimed = await connect(server.url);
  await using other = await connect(server.url);
  await using plain = await RespConnection.open(server.url);
  const timed = withOptions(other, { timeout: 3000 });
  const pick = (choices) => choices[Math.floor(random() * choices.length)];
  const [calls, faults, began] = [[], [], Date.now()];
  const waits = [
    () => 20 + random() * 60,
    () => (random() < 0.3 ? 0 : 120),
    () => Math.min(5 / (1 - random()), 1000),
    // A dependency that slows down and recovers.
    () => 20 + ((Date.now() - began) % 3000) / 15,
  ];
  const kinds = [
    () => pick([untimed, timed]).wait(pick(waits)()),
    () => pick([untimed, timed]).hooked(0),
    () => pick([untimed, timed]).limited(random() * 20),
    () => pick([untimed, timed]).compute(random()),
    () => plain.send(["JSON", "wait", String(pick(waits)())]),
  ];
  for (let step = 1; Date.now() - began < seconds * 1000; step++, await delay(random() * 10)) {
    const kind = pick(kinds);
    for (let left = step % 200 === 0 ? 600 : Math.ceil(random() * 6); left > 0; left--)
      calls.push(kind().catch((error) => faults.push(`a healthy call failed: ${error.code} ${error.message}`)));
  }
  await Promise.all(calls);
  for (const [series, value] of Object.entries(await scrape(server)))
    if (series.startsWith("respack_calls_shed_total") && value > 0) faults.push(`${series} is ${value}`);
  return { calls: calls.length, faults };
}
