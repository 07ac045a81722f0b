// The clients of the chaos run. Each keeps calling through whatever happens, and writes down what it is told.

import { setTimeout as delay } from "node:timers/promises";
import { Redis } from "ioredis";
import { createClient } from "redis";
import { close, connect, RespConnection } from "respack/client";

/** No fault lasts nearly this long, so a call that takes longer hangs. */
const HANG_MS = 45_000;
const DID_NOT_RUN = /did not run/;

export class Callers {
  going = true;
  faults = [];
  answered = new Set();
  refused = new Set();
  unsure = 0;
  messages = 0;
  items = 0;
  /** Whether each message, by its number, is known to have been published. */
  published = [];
  /** What each subscribed connection has heard. */
  heard = [];

  constructor(url, ca) {
    Object.assign(this, { url, tls: { ca } });
  }

  /** Resolves once all have stopped and closed. */
  run() {
    return Promise.all([
      this.ours("ours", {}),
      this.ours("ours-plain", { multiplex: false }),
      this.ioredis(),
      this.nodeRedis(),
      this.plain((connection, id) => this.pipeline(connection, id), "pipeline"),
      this.plain(
        (connection, id) =>
          this.call(id, async () => (await connection.pipeline([["MULTI"], ["JSON", "once", id, 0], ["EXEC"]]))[2][0]),
        "batch",
      ),
      this.plain((connection) => this.publish(connection), "publisher"),
      this.subscriber(["SUBSCRIBE", "news"]),
      this.subscriber(["PSUBSCRIBE", "*"]),
      this.reader(),
    ]);
  }

  async call(id, send) {
    const hang = setTimeout(() => this.faults.push(`${id} hangs`), HANG_MS);
    try {
      const reply = await send();
      if (reply instanceof Error || reply === undefined) throw reply ?? new Error("the batch failed");
      if (reply === id || reply === `"${id}"`) this.answered.add(id);
      else this.faults.push(`${id} was answered with ${reply}`);
    } catch (error) {
      if (error.mayHaveRun === false || DID_NOT_RUN.test(error.message)) this.refused.add(id);
      else this.unsure++;
      await delay(20);
    } finally {
      clearTimeout(hang);
    }
  }

  loops(name, send) {
    let next = 0;
    const loop = async (ms) => {
      while (this.going) {
        const id = `${name}-${next++}`;
        await this.call(id, () => send(id, ms));
        await delay(2);
      }
    };
    return Promise.all([0, 3, 40].map(loop));
  }

  async ours(name, options) {
    const client = await connect(this.url, { tls: this.tls, timeout: 5000, ...options });
    await this.loops(name, (id, ms) => client.once(id, ms));
    await close(client);
  }

  async ioredis() {
    const options = { tls: this.tls, maxRetriesPerRequest: 0, autoResendUnfulfilledCommands: false };
    const redis = new Redis(this.url, options).on("error", () => {});
    await this.loops("ioredis", (id, ms) => redis.call("JSON", "once", id, ms));
    redis.disconnect();
  }

  async nodeRedis() {
    const redis = await createClient({ url: this.url, socket: { tls: true, ...this.tls } })
      .on("error", () => {})
      .connect();
    await this.loops("node-redis", (id, ms) => redis.sendCommand(["JSON", "once", id, String(ms)]));
    redis.destroy();
  }

  /** Runs `step` again and again on a plain connection, which is opened anew when it is lost. */
  async plain(step, name) {
    for (let next = 0; this.going; await delay(20)) {
      const connection = await RespConnection.open(this.url, { tls: this.tls }).catch(() => undefined);
      let isOpen = connection !== undefined;
      void connection?.closed.then(() => (isOpen = false));
      for (; isOpen && this.going; await delay(3)) await step(connection, `${name}-${next++}`);
      await connection?.close();
    }
  }

  pipeline(connection, id) {
    const ids = Array.from({ length: 10 }, (_, i) => `${id}-${i}`);
    return Promise.all(ids.map((each, i) => this.call(each, () => connection.send(["JSON", "once", each, i % 2]))));
  }

  async publish(connection) {
    const number = this.published.push(false) - 1;
    this.published[number] = await connection.send(["PUBLISH", "news", number]).then(
      () => true,
      () => false,
    );
  }

  subscriber(words) {
    return this.plain(async (connection) => {
      const heard = [];
      this.heard.push(heard);
      connection.onPush((push) => /message$/.test(push[0]) && heard.push(push.at(-1)));
      try {
        await connection.send(words);
        while (this.going) await connection.send(["PING"]).then(() => delay(200));
      } catch {
        await connection.close({ timeout: 0 });
      }
    });
  }

  async reader() {
    const client = await connect(this.url, { tls: this.tls, keepAlive: 2000 });
    while (this.going) {
      try {
        for await (const { id } of client.resumable(1e12, `é${this.items - 1}`)) {
          if (id !== `é${this.items++}`) this.faults.push(`the stream gave ${id} as item ${this.items - 1}`);
          if (!this.going) break;
        }
      } catch (error) {
        if (!error.mayHaveRun && this.items === 0) this.faults.push(`the stream did not start: ${error.message}`);
        await delay(20);
      }
    }
    await close(client);
  }

  /** On each connection, the messages that are known to have been published come without a gap or a repeat. */
  checkMessages() {
    const sure = [...this.published.keys()].filter((number) => this.published[number]);
    const placeOf = new Map(sure.map((number, place) => [String(number), place]));
    for (const heard of this.heard) {
      const places = heard.filter((text) => placeOf.has(text)).map((text) => placeOf.get(text));
      const at = places.findIndex((place, i) => i > 0 && place !== places[i - 1] + 1);
      if (at > 0) this.faults.push(`a subscriber got message ${sure[places[at]]} after ${sure[places[at - 1]]}`);
      if (heard.some((text) => !/^\d+$/.test(text)))
        this.faults.push("a subscriber got a message that nobody published");
      this.messages += heard.length;
    }
  }
}
