import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { Counters } from "#dist/server/runtime/counters";
import { durationText } from "#dist/workers/metrics/calls";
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

/** A worker reports once a second, and a scrape is dear. */
const scrapeWhen = (server, check, everyMs = 150) =>
  until(async () => {
    const samples = await scrape(server);
    return check(samples) ? samples : delay(everyMs, false);
  });

const folder = project({
  "app.mjs": `import { Counter, Gauge } from "respack/metrics";
    import { Summary } from "${import.meta.resolve("prom-client")}";
    export { default } from "${pathToFileURL(LIGHT)}";
    const help = "Odd.";
    new Summary({ name: "size", help, percentiles: [0.5] }).observe(7);
    new Counter({ name: "labelled", help, labelNames: ["id"] }).inc({ id: 9007199254740993n });
    new Counter({ name: "highest", help, aggregator: "max" }).inc(5);
    new Gauge({ name: "endless", help }).set(Infinity);
    new Gauge({ name: "mistyped", help, aggregator: "avg" });
    new Gauge({ name: "throwing", help, collect: () => JSON.parse("{") });`,
});
const server = await served(folder.file("app.mjs"), ["--workers", "2"]);
after(() => server.stop().then(folder[Symbol.dispose]));

// This comes first, since it counts from the server's start.
test("one scrape covers the cluster, with the app's own metrics, and nothing that a peer sent", async () => {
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

test("while workers are killed and reloaded, counters never fall and every scrape succeeds", async (t) => {
  const before = await scrapeWhen(server, (each) => each.size_count === 2 && each.highest === 5);
  const marked = (samples) => [MARKS, calls("mark")].map((key) => (samples[key] ?? 0) - (before[key] ?? 0));
  await mark(server, 4);
  let last = await scrapeWhen(server, (each) => marked(each).every((count) => count === 4));
  const watchUntil = (done) =>
    scrapeWhen(
      server,
      (samples) => {
        const fallen = Object.keys(last).filter(
          (key) => /_(total|bucket|sum|count)\b/.test(key) && !(samples[key] >= last[key]),
        );
        assert.deepEqual(fallen, []);
        last = samples;
        return done(samples);
      },
      50,
    );
  const quantilesIn = (samples) =>
    Object.entries(samples)
      .filter(([series]) => /^size.*quantile/.test(series))
      .sort();
  process.kill(server.children()[0], "SIGKILL");
  await watchUntil((each) => each['respack_worker_restarts_total{reason="crash"}'] === 1 && each.respack_workers === 2);
  await mark(server, 2);
  const quantiles = [];
  server.child.kill("SIGHUP");
  await watchUntil((each) => {
    quantiles.push(quantilesIn(each));
    return (
      each['respack_worker_restarts_total{reason="reload"}'] === 2 && server.logs.some(({ msg }) => msg === "Reloaded.")
    );
  });
  assert.deepEqual(marked(last), [6, 6]);

  // Five workers have loaded the app by now.
  await t.test(
    "a Summary's quantiles are each worker's own, through a reload, and its count is the whole server's",
    async () => {
      quantiles.push(quantilesIn(await scrapeWhen(server, (each) => each.size_count === 5)));
      for (const seen of quantiles)
        assert.deepEqual(
          seen,
          [1, 2].map((worker) => [`size{quantile="0.5",worker="${worker}"}`, 7]),
        );
    },
  );

  await t.test("odd values of an app's metric arrive as they are, and a broken metric spoils no other", async () => {
    await scrapeWhen(server, (each) => each['labelled{id="9007199254740993"}'] === 5);
    const text = await (await fetch(`${server.metricsUrl}/metrics`)).text();
    assert.deepEqual(text.match(/^(highest|endless|mistyped|throwing) .*/gm).sort(), ["endless +Inf", "highest 5"]);
    assert.deepEqual(new Set(server.logs.flatMap(({ metric }) => metric ?? [])), new Set(["mistyped", "throwing"]));
  });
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

test("a duration's bucket is at most a quarter wide, and the bounds include every power of two and the alert's threshold", () => {
  const bucketsOf = (us) => {
    const route = { name: "x", counts: undefined };
    new Counters().count(route, 0, us / 1000);
    const lines = durationText([["x", [...route.counts]]]).matchAll(/le="(.*)"} (.*)/g);
    return [...lines].map(([, le, value]) => ({ us: Math.round(le * 1e6) || Infinity, value: Number(value) }));
  };
  for (let us = 0.7; us < 1e8; us *= 1.02) {
    const buckets = bucketsOf(us);
    const at = buckets.findIndex(({ value }) => value === 1);
    const [low, high] = [buckets[at - 1]?.us ?? 0, buckets[at].us];
    assert.ok(low <= us && us < high && (us < 128 || us > 2 ** 25 || high <= low * 1.25), `${us} in ${low} to ${high}`);
  }
  const bounds = bucketsOf(1).map(({ us }) => us);
  const alert = /duration_seconds_bucket.* > (\S+)/.exec(readFileSync(`${ROOT}/dashboards/alerts.yml`, "utf8"))[1];
  for (const us of [alert * 1e6, ...Array.from({ length: 26 }, (_, i) => 2 ** i)]) assert.ok(bounds.includes(us), us);
  assert.match(readFileSync(`${ROOT}/docs/monitoring.md`, "utf8"), new RegExp(`has ${bounds.length + 2} series`));
});

test("the table in the docs lists exactly what a scrape has", async () => {
  await using alone = await served(LIGHT, ["--workers", "0"]);
  for (const each of [alone, server]) {
    const marks = (await scrape(each))[MARKS] ?? 0;
    await mark(each, 1);
    const samples = await scrapeWhen(each, (seen) => seen[MARKS] === marks + 1);
    const text = await (await fetch(`${each.metricsUrl}/metrics`)).text();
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
      ...readFileSync(`${ROOT}/docs/monitoring.md`, "utf8").matchAll(
        /^\| `(respack_\w+)` \| (\w+) \| ([\w, ]*?) ?\|/gm,
      ),
    ].map((row) => row.slice(1));
    assert.deepEqual(documented.sort(), scraped.sort());
  }
});

test("respack top shows rates and percentiles by command", async () => {
  using peer = await Peer.open(server);
  let going = true;
  const top = respack(["top", "--metrics-url", server.metricsUrl, "--once", "--interval", "1500ms"]).finally(
    () => (going = false),
  );
  while (going) await peer.call("once", 1, 20);
  assert.match(
    (await top).stdout,
    /^workers 2 .*\ncommand +calls\/s +errors\/s +p50 +p95 +p99\nonce +[1-9][\d.]* +0 +[\d.]+ ms +[\d.]+ ms/s,
  );
  assert.match(
    (await respack(["top", "--metrics-url", `http://127.0.0.1:${await freePort()}`])).stderr,
    /cannot be read .*--metrics-url/,
  );
});

// This comes last, since it leaves the server a worker short.
test("a blocked worker does not hold a scrape up, and shows as lag", async () => {
  using peer = await Peer.open(server);
  const pid = await peer.call("pid");
  await peer.send(request("block", 600_000));
  await scrapeWhen(server, (each) => [1, 2].some((n) => each[`respack_event_loop_lag_seconds{worker="${n}"}`] >= 1));
  process.kill(pid, "SIGKILL");
});
