import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { MergedMetrics } from "#dist/workers/metrics/merge";
import { Peer, request, words } from "../support/peer.js";
import { freePort, LIGHT, project, ROOT, respack, scrape, served, until } from "../support/servers.js";

const calls = (command, outcome = "ok") => `respack_calls_total{command="${command}",outcome="${outcome}"}`;
const MARKS = 'fixture_marks_total{kind="a"}';

async function mark(server, connections) {
  for (let i = 0; i < connections; i++) {
    using peer = await Peer.open(server);
    await peer.call("mark");
  }
}

const scrapeWhen = (server, check) => until(() => scrape(server).then((samples) => check(samples) && samples));

test("one scrape covers the cluster, with the app's own metrics, and nothing that a peer sent", async () => {
  await using server = await served(LIGHT, ["--workers", "2"]);
  await mark(server, 4);
  using peer = await Peer.open(server);
  await peer.replies(
    6,
    request("injected"),
    request("guarded", 1),
    request("SIZE", "injected"),
    words("AUTH", "injected"),
    words("CLIENT", "SETNAME", "injected"),
    request("once", 1, 20),
  );
  const samples = await scrapeWhen(server, (each) => each[calls("once")] === 1 && each[MARKS] === 4);
  const expected = {
    [calls("mark")]: 4,
    [calls("guarded", "permission_denied")]: 1,
    [calls("size", "validation_error")]: 1,
    'respack_refusals_total{reason="invalid_command"}': 1,
    'respack_refusals_total{reason="failed_login"}': 1,
    'respack_call_duration_seconds_bucket{command="once",le="0.016384"}': 0,
    'respack_call_duration_seconds_bucket{command="once",le="+Inf"}': 1,
    'respack_call_duration_seconds_bucket{command="once",le="0.000001"}': 0,
    respack_connections_total: 5,
    respack_workers: 2,
  };
  assert.deepEqual(Object.fromEntries(Object.keys(expected).map((key) => [key, samples[key]])), expected);
  assert.ok(
    samples.respack_received_bytes_total > 100 && samples['respack_call_duration_seconds_sum{command="once"}'] > 0.018,
  );
  assert.doesNotMatch(Object.keys(samples).join(), /injected/i);
});

test("counters never fall while workers are killed and reloaded, and every scrape succeeds", async () => {
  await using server = await served(LIGHT, ["--workers", "2"]);
  await mark(server, 4);
  let last = await scrapeWhen(server, (each) => each[MARKS] === 4 && each[calls("mark")] === 4);
  const check = (done) => (samples) => {
    const fallen = Object.keys(last).filter(
      (key) => /_(total|bucket|sum|count)\b/.test(key) && !(samples[key] >= last[key]),
    );
    assert.deepEqual(fallen, []);
    last = samples;
    return done(samples);
  };
  process.kill(server.children()[0], "SIGKILL");
  await scrapeWhen(
    server,
    check((each) => each['respack_worker_restarts_total{reason="crash"}'] === 1 && each.respack_workers === 2),
  );
  await mark(server, 2);
  server.child.kill("SIGHUP");
  await scrapeWhen(
    server,
    check((each) => each['respack_worker_restarts_total{reason="reload"}'] === 2),
  );
  assert.deepEqual([last[MARKS], last[calls("mark")]], [6, 6]);
});

test("a sum of fractions does not fall when a worker's share moves to another place in it, and a true reset shows", async () => {
  for (const [type, metricName] of [["counter"], ["histogram", "spent_sum"]]) {
    const merged = new MergedMetrics();
    const workers = [{}, {}, {}];
    const report = (worker, value) =>
      merged.report(worker, [
        { name: "spent", help: "h", type, aggregator: "sum", values: [{ value, labels: {}, metricName }] },
      ]);
    const total = async () => Number(/^spent\S* (.+)$/m.exec(await merged.render([]))[1]);
    for (const [i, value] of [0.1, 0.2, 0.3].entries()) report(workers[i], value);
    const totals = [await total()];
    merged.retire(workers[2]);
    merged.retire(workers[1]);
    totals.push(await total(), await total());
    report(workers[0], 0);
    assert.deepEqual([...totals, await total()], [...Array(3).fill(0.1 + 0.2 + 0.3), 0.5]);
  }
});

test("a blocked worker does not hold a scrape up, and shows as lag", async () => {
  using folder = project();
  await using server = await served(LIGHT, [], { env: { JOURNAL: folder.file("journal") } });
  using peer = await Peer.open(server);
  await peer.send(request("block", 600_000));
  await scrapeWhen(server, (each) => each['respack_event_loop_lag_seconds{worker="1"}'] >= 1);
  process.kill(server.children()[0], "SIGKILL");
});

test("the table in the docs lists exactly what a scrape has", async () => {
  for (const workers of ["0", "1"]) {
    await using server = await served(LIGHT, ["--workers", workers]);
    await mark(server, 1);
    const samples = await scrapeWhen(server, (each) => each[MARKS] === 1);
    const text = await (await fetch(`${server.metricsUrl}/metrics`)).text();
    const labelsOf = (name) => [
      ...new Set(
        Object.keys(samples)
          .filter((key) => new RegExp(`^${name}(_count)?({|$)`).test(key))
          .flatMap((key) => key.match(/\w+(?==")/g) ?? []),
      ),
    ];
    const scraped = [...text.matchAll(/^# TYPE (respack_\w+) (\w+)$/gm)].map(([, name, type]) => [
      name,
      type,
      labelsOf(name).join(", "),
    ]);
    const documented = [
      ...readFileSync(`${ROOT}/docs/metrics.md`, "utf8").matchAll(/^\| `(respack_\w+)` \| (\w+) \| ([\w, ]*?) ?\|/gm),
    ].map((row) => row.slice(1));
    assert.deepEqual(documented.sort(), scraped.sort());
  }
});

test("respack top shows rates and percentiles by command", async () => {
  await using server = await served(LIGHT);
  using peer = await Peer.open(server);
  let going = true;
  const top = respack(["top", "--metrics-url", server.metricsUrl, "--once", "--interval", "1500ms"]).finally(
    () => (going = false),
  );
  while (going) await peer.call("once", 1, 20);
  assert.match(
    (await top).stdout,
    /^workers 1 .*\ncommand +calls\/s +errors\/s +p50 +p95 +p99\nonce +[1-9][\d.]* +0 +[\d.]+ ms +[\d.]+ ms/s,
  );
  assert.match(
    (await respack(["top", "--metrics-url", `http://127.0.0.1:${await freePort()}`])).stderr,
    /cannot be read .*--metrics-url/,
  );
});

test("odd values of an app's metric arrive as they are, and a broken metric spoils no other", async () => {
  using folder = project({
    "app.mjs": `import { defineApp } from "respack";
      import { Counter, Gauge } from "respack/metrics";
      const help = "Odd.";
      new Counter({ name: "labelled", help, labelNames: ["id"] }).inc({ id: 9007199254740993n });
      new Counter({ name: "highest", help, aggregator: "max" }).inc(5);
      new Gauge({ name: "endless", help }).set(Infinity);
      new Gauge({ name: "mistyped", help, aggregator: "avg" });
      new Gauge({ name: "throwing", help, collect: () => JSON.parse("{") });
      export default defineApp({ commands: {} });`,
  });
  await using server = await served(folder.file("app.mjs"));
  await scrapeWhen(server, (each) => each.highest === 5);
  for (const reloads of [1, 2]) {
    server.child.kill("SIGHUP");
    await scrapeWhen(server, (each) => each['respack_worker_restarts_total{reason="reload"}'] === reloads);
  }
  await scrapeWhen(server, (each) => each['labelled{id="9007199254740993"}'] === 3);
  const text = await (await fetch(`${server.metricsUrl}/metrics`)).text();
  assert.deepEqual(text.match(/^(highest|endless|mistyped|throwing) .*/gm).sort(), ["endless +Inf", "highest 5"]);
  assert.deepEqual(new Set(server.logs.flatMap(({ metric }) => metric ?? [])), new Set(["mistyped", "throwing"]));
});
