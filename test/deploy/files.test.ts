// That the files under deploy/ and dashboards/ agree with the code and with each other.

import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import os from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { resolveSettings, SETTING_NAMES, variableOf } from "#dist/server/settings/settings";
import { HOOK_GRACE_MS } from "#dist/workers/backend";
import { FILES } from "../../dashboards/dashboards.js";
import { ROOT } from "../support/servers.js";

const read = (path) => readFileSync(join(ROOT, path), "utf8");

/** The settings that an environment gives, and the longest that a stop can take under them, in seconds. */
function stopOf(env) {
  assert.deepEqual(
    Object.keys(env).filter((name) => name.startsWith("RESPACK_") && !SETTING_NAMES.map(variableOf).includes(name)),
    [],
  );
  const settings = resolveSettings({}, env);
  return { ...settings, seconds: (settings.drainDelay + settings.drainTimeout + HOOK_GRACE_MS + 1000) / 1000 };
}

test("the committed dashboards are what npm run dashboards writes", () => {
  assert.deepEqual(readdirSync(join(ROOT, "dashboards/json")).sort(), Object.keys(FILES).sort());
  for (const [name, content] of Object.entries(FILES)) assert.equal(read(`dashboards/json/${name}`), content);
});

test("in Kubernetes the drain fits the grace period, and the probes use the metrics port", () => {
  const { containers, terminationGracePeriodSeconds } = parse(read("deploy/kubernetes/deployment.yaml")).spec.template
    .spec;
  const [{ env, ports, readinessProbe, livenessProbe }] = containers;
  const { seconds, port, metricsPort } = stopOf(Object.fromEntries(env.map(({ name, value }) => [name, value])));
  assert.ok(seconds <= terminationGracePeriodSeconds);
  assert.deepEqual(
    ports.map(({ name, containerPort }) => [name, containerPort]),
    [
      ["resp", port],
      ["metrics", metricsPort],
    ],
  );
  assert.deepEqual(
    [readinessProbe.httpGet, livenessProbe.httpGet],
    [
      { path: "/readyz", port: "metrics" },
      { path: "/healthz", port: "metrics" },
    ],
  );
});

test("in Compose the drain fits, the servers trust the proxy's address, and the mounted files exist", () => {
  const { services } = parse(read("deploy/compose.yaml"));
  const { seconds, proxyProtocol } = stopOf(services["respack-1"].environment);
  assert.ok(seconds <= Number.parseInt(services["respack-1"].stop_grace_period, 10));
  assert.deepEqual(proxyProtocol, [services.haproxy.networks.default.ipv4_address]);
  const mounted = Object.values(services).flatMap(({ volumes = [] }) => volumes.map((volume) => volume.split(":")[0]));
  assert.deepEqual(
    mounted.filter((path) => path !== "./tls" && !existsSync(join(ROOT, "deploy", path))),
    [],
  );
});

test("every graph names its series, and its tooltip shows them all", () => {
  const graphs = Object.keys(FILES)
    .flatMap((name) => JSON.parse(read(`dashboards/json/${name}`)).panels)
    .filter(({ type }) => type === "timeseries");
  assert.ok(graphs.length >= 20);
  for (const { title, options } of graphs)
    assert.deepEqual([options.legend.showLegend, options.tooltip.mode], [true, "multi"], title);
});

test("a Kubernetes pod has as many offload threads as the cores that it asks for, whatever the node has", (t) => {
  const [{ env, resources }] = parse(read("deploy/kubernetes/deployment.yaml")).spec.template.spec.containers;
  t.mock.method(os, "availableParallelism", () => 64);
  syncBuiltinESMExports();
  const { workers, offloadThreads } = stopOf(Object.fromEntries(env.map(({ name, value }) => [name, value])));
  t.mock.restoreAll();
  syncBuiltinESMExports();
  assert.equal(workers * offloadThreads, Number(resources.requests.cpu));
});
