import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, test } from "node:test";
import { chromium } from "playwright-core";
import { command, defineApp } from "respack";
import { z } from "zod";
import { clusterOf, EVERYONE, gateway } from "../support/gateways.js";
import { samplesOf } from "../support/samples.js";
import { local, until } from "../support/servers.js";

const DESCRIPTION = "Adds <img src=x onerror=alert(1)> and *stars*.";
const ran = [];
const app = defineApp({
  pubsub: true,
  commands: {
    add: command()
      .describe(DESCRIPTION)
      .arg("a", z.int())
      .arg("b", z.int())
      .returns(z.int())
      .run(({ a, b }) => a + b),
    mark: command().run(() => ran.push("mark")),
  },
});

const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
after(() => browser.close());

test("on /docs a command can be read and tried with a token, and nothing is fetched from elsewhere", async () => {
  await using server = await local(app);
  await using door = await gateway({
    namespaces: { shop: { cluster: clusterOf(server), acl: [{ tokens: ["t"], access: "disallow", except: ["add"] }] } },
  });
  const page = await browser.newPage();
  const strays = [];
  page.on("request", (request) => request.url().startsWith(`${door.url}/shop/`) || strays.push(request.url()));
  page.on("pageerror", (error) => strays.push(error.message));
  page.on("console", (message) => /Content Security Policy/.test(message.text()) && strays.push(message.text()));
  await page.goto(`${door.url}/shop/docs`);
  await page.getByText("the token is missing").waitFor();
  await page.getByLabel("Token").fill("t");
  await page.getByRole("button", { name: "Use" }).click();
  await page.getByText(DESCRIPTION).first().waitFor();
  assert.deepEqual(JSON.parse(await page.locator("api-request textarea:visible").inputValue()), { a: 0, b: 0 });
  await page.locator("api-request textarea:visible").fill('{"a": 40000, "b": 2}');
  await page.getByRole("button", { name: /^try$/i }).click();
  await page.getByText("40002").first().waitFor();
  assert.deepEqual([strays, await page.getByText("/rpc/mark").count()], [[], 0]);
});

test("another site's page gets nothing run until its origin is listed, and then has fetch and WebSocket", async () => {
  await using server = await local(app);
  const config = { cluster: clusterOf(server), acl: EVERYONE };
  await using door = await gateway(config);
  const site = createServer((_, response) => response.end("a page"))
    .listen(0, "127.0.0.1")
    .unref();
  await once(site, "listening");
  const origin = `http://localhost:${site.address().port}`;
  const page = await browser.newPage();
  await page.goto(origin);
  const listen = `new Promise((resolve) => {
    const ws = new WebSocket("${door.url.replace("http", "ws")}");
    ws.onerror = () => resolve("refused");
    ws.onopen = () => ws.send("subscribe news");
    ws.onmessage = async ({ data }) => {
      const text = await data.text();
      if (text.includes("subscribe")) fetch("${door.url}/?cmd=publish+news+hi");
      else resolve(text);
    };
  })`;
  const post = `fetch("${door.url}/rpc/mark", { method: "POST", headers: { "content-type": "application/json" } }).then((r) => r.text(), () => "refused")`;
  await page.evaluate(
    `new Promise((onerror) => Object.assign(new Image(), { onerror, referrerPolicy: "no-referrer", src: "${door.url}/?cmd=mark" }))`,
  );
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("Preload.enable");
  const prefetched = new Promise((resolve) =>
    devtools.on(
      "Preload.prefetchStatusUpdated",
      ({ status, prefetchStatus }) => /Ready|Failure/.test(status) && resolve(prefetchStatus),
    ),
  );
  const rules = { prefetch: [{ urls: [`${door.url}/?cmd=mark`], referrer_policy: "no-referrer" }] };
  await page.addScriptTag({ type: "speculationrules", content: JSON.stringify(rules) });
  assert.equal(await prefetched, "PrefetchFailedNon2XX");
  await page.evaluate(`fetch("${door.url}", { method: "POST", mode: "no-cors", body: "mark" })`);
  assert.deepEqual([await page.evaluate(listen), await page.evaluate(post), ran], ["refused", "refused", []]);
  await door.change({ ...config, origins: [origin] });
  assert.deepEqual(
    [await page.evaluate(listen), await page.evaluate(post)],
    ["*3\r\n$7\r\nmessage\r\n$4\r\nnews\r\n$2\r\nhi\r\n", "1"],
  );
});

test("an EventSource reads a stream, and one that is left open does not run the stream again", async () => {
  let runs = 0;
  const countdown = command()
    .arg("from", z.int())
    .yields(z.int())
    .eventSource()
    .run(({ from }) => Array.from({ length: from }, (_, i) => from - i).concat(++runs * 100));
  await using server = await local({ countdown });
  await using door = await gateway(server);
  const page = await browser.newPage();
  const printed = [];
  page.on("console", (message) => message.type() === "log" && printed.push(message.text()));
  await page.goto(`${door.url}/healthz`);
  await page.addScriptTag({ content: samplesOf("docs/gateway.md").find(({ language }) => language === "js").code });
  await until(() => printed.length === 4);
  await page.evaluate(`new Promise((resolve) => {
    const left = new EventSource("/rpc/countdown?from=0");
    left.onmessage = ({ data }) => console.log(data);
    left.onerror = () => left.readyState === EventSource.CLOSED && resolve();
  })`);
  assert.deepEqual([printed, runs], [["3", "2", "1", "100", "200"], 2]);
});

test("an EventSource goes on by itself after the server has been away, and other callers get the status", async () => {
  const ticking = (n) => ({
    ticks: command()
      .yields(z.int())
      .eventSource()
      .run(() => [n]),
  });
  const first = await local(ticking(1));
  await using door = await gateway({ namespaces: { "": { cluster: clusterOf(first), acl: EVERYONE } } });
  await first.close();
  assert.equal((await fetch(`${door.url}/rpc/ticks`)).status, 502);
  const page = await browser.newPage();
  await page.goto(`${door.url}/healthz`);
  await page.evaluate(() => {
    globalThis.seen = [];
    const events = new EventSource("/rpc/ticks");
    events.onmessage = events.onerror = ({ data }) => data && seen.push(JSON.parse(data).code ?? data);
  });
  await page.waitForFunction(() => seen.length > 0);
  await using _second = await local(ticking(2), { port: first.port });
  await page.waitForFunction(() => seen.includes("2"));
  assert.deepEqual(await page.evaluate(() => [...new Set(seen)]), ["UNAVAILABLE", "2"]);
});
