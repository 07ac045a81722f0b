import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect, withOptions } from "respack/client";
import { parse } from "yaml";
import { samplesOf } from "../support/samples.js";
import { DEMO, freePort, Program, project, ROOT, run, served, until } from "../support/servers.js";

const read = (path) => readFileSync(join(ROOT, path), "utf8");

/** A real Prometheus, set up as in deploy/, that scrapes the server twice a second. */
async function scraping(server) {
  const config = parse(read("deploy/prometheus.yml"));
  config.global = { scrape_interval: "500ms" };
  config.scrape_configs[0].static_configs[0].targets = [new URL(server.metricsUrl).host];
  const folder = project({ "prometheus.yml": JSON.stringify(config), "alerts.yml": read("dashboards/alerts.yml") });
  const address = `127.0.0.1:${await freePort()}`;
  const program = new Program(
    "prometheus",
    ["--config.file=prometheus.yml", "--storage.tsdb.path=data", `--web.listen-address=${address}`],
    { cwd: folder.path },
  );
  return {
    /** The value of each series that a query gives. There are none while Prometheus starts. */
    async values(query) {
      const answer = await fetch(`http://${address}/api/v1/query?${new URLSearchParams({ query })}`).catch(() => {});
      if (answer === undefined || answer.status === 503) return [];
      const { data, error } = await answer.json();
      assert.equal(error, undefined, query);
      return data.result.map(({ value }) => Number(value[1]));
    },
    [Symbol.asyncDispose]: () => program.stop().then(folder[Symbol.dispose]),
  };
}

/** A panel's query as Grafana sends it, with "All" chosen everywhere. */
const filledIn = (query) => query.replaceAll("$__rate_interval", "20s").replace(/\$(job|instance|command)/g, ".*");

test("promtool's tests cover every alert, and pass", async () => {
  const { code, stdout, stderr } = await run("promtool", ["test", "rules", "dashboards/alerts.test.yml"]);
  assert.equal(code, 0, stdout + stderr);
  const tested = parse(read("dashboards/alerts.test.yml")).tests.map((each) => each.alert_rule_test[0].alertname);
  assert.deepEqual(
    tested,
    parse(read("dashboards/alerts.yml")).groups[0].rules.map(({ alert }) => alert),
  );
});

test("the manual's configuration passes promtool, and the manual lists every alert", async () => {
  const [{ code: config }] = samplesOf("docs/monitoring.md").filter(({ language }) => language === "yaml");
  using folder = project({ "prometheus.yml": config, "alerts.yml": read("dashboards/alerts.yml") });
  const { code, stderr } = await run("promtool", ["check", "config", folder.file("prometheus.yml")]);
  assert.equal(code, 0, stderr);
  assert.deepEqual(
    read("docs/monitoring.md").match(/(?<=^\| `)Respack\w+/gm),
    parse(read("dashboards/alerts.yml")).groups[0].rules.map(({ alert }) => alert),
  );
});

test("Prometheus scrapes a loaded server, promtool accepts the metrics, and every panel's query returns data", async () => {
  await using server = await served(DEMO, ["--workers", "2", "--log-level", "info"]);
  await using client = await connect(server.url, { connections: 2 });
  await using prometheus = await scraping(server);

  const dashboards = ["calls", "workers", "offload"].map((name) => JSON.parse(read(`dashboards/json/${name}.json`)));
  const panels = dashboards.flatMap((dashboard) =>
    dashboard.panels.flatMap(({ targets }) => targets.map(({ expr }) => expr)),
  );
  const variables = dashboards.flatMap(({ templating }) =>
    templating.list.flatMap(({ query }) => /^label_values\((.*), \w+\)$/.exec(query)?.[1] ?? []),
  );
  const waiting = new Set([...panels, ...variables].map(filledIn));
  assert.ok(waiting.size > 25);
  const used = `${panels} ${read("dashboards/alerts.yml")}`.match(/respack_\w+/g);

  await until(async () => {
    await Promise.allSettled([
      client.add(1, 2),
      client.add("x"),
      // A burst makes calls wait.
      ...Array.from({ length: 10_000 }, () => client.add(1, 2)),
      client.primes(1000),
      withOptions(client, { timeout: 5 }).sleep(100),
    ]);
    for (const query of waiting) {
      if ((await prometheus.values(query)).some(Number.isFinite)) waiting.delete(query);
    }
    return waiting.size === 0;
  }, 60_000).catch((error) => assert.fail(`${error.message}\nNo data for:\n${[...waiting].join("\n")}`));

  const input = await (await fetch(`${server.metricsUrl}/metrics`)).text();
  assert.deepEqual(
    used.filter((name) => !new RegExp(`^${name}[{ ]`, "m").test(input)),
    [],
  );
  const { code, stderr } = await run("promtool", ["check", "metrics"], { input });
  assert.deepEqual([code, stderr], [0, ""]);
});

test("the alert and the panels see a command's first burst of failures", async () => {
  await using server = await served(DEMO);
  await using client = await connect(server.url);
  await using prometheus = await scraping(server);
  await until(async () => (await prometheus.values("respack_calls_total")).length > 0);
  await Promise.allSettled(Array.from({ length: 200 }, () => client.fail("broken")));
  await until(async () => (await prometheus.values('respack_calls_total{command="fail"}')).includes(200));

  const alert = parse(read("dashboards/alerts.yml")).groups[0].rules.find((rule) => /Failing/.test(rule.alert));
  assert.equal((await prometheus.values(alert.expr)).length, 1);
  const { panels } = JSON.parse(read("dashboards/json/calls.json"));
  for (const title of ["Errors of all commands", "Faults"]) {
    const [{ expr }] = panels.find((panel) => panel.title === title).targets;
    assert.equal((await prometheus.values(filledIn(expr))).filter((rate) => rate > 0).length, 1, title);
  }
  assert.deepEqual(await prometheus.values('count(respack_calls_total{command="add"})'), [1]);
});
