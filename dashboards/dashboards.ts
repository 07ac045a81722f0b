// The Grafana dashboards. `npm run dashboards` writes them to json/.

import {
  LegendDisplayMode,
  LegendPlacement,
  SortOrder,
  StackingConfigBuilder,
  StackingMode,
  TooltipDisplayMode,
  VizLegendOptionsBuilder,
  VizTooltipOptionsBuilder,
} from "@grafana/grafana-foundation-sdk/common";
import {
  DashboardBuilder,
  DashboardCursorSync,
  DashboardLinkBuilder,
  DashboardLinkType,
  DatasourceVariableBuilder,
  QueryVariableBuilder,
  VariableRefresh,
  VariableSort,
} from "@grafana/grafana-foundation-sdk/dashboard";
import { PanelBuilder as Heatmap, YAxisConfigBuilder } from "@grafana/grafana-foundation-sdk/heatmap";
import { DataqueryBuilder, PromQueryFormat } from "@grafana/grafana-foundation-sdk/prometheus";
import { PanelBuilder as Timeseries } from "@grafana/grafana-foundation-sdk/timeseries";

// biome-ignore lint/suspicious/noTemplateCurlyInString: Grafana fills this in
const datasource = { type: "prometheus", uid: "${datasource}" };

const SERVERS = 'job=~"$job",instance=~"$instance"';
const COMMANDS = `${SERVERS},command=~"$command"`;

const gauge = (name: string): string => `respack_${name}{${SERVERS}}`;
const rate = (name: string, labels = SERVERS): string => `rate(respack_${name}{${labels}}[$__rate_interval])`;
const percentile = (share: number, by: string): string =>
  `histogram_quantile(${share}, sum by (${by}) (${rate("call_duration_seconds_bucket", COMMANDS)}))`;

// The SDK's defaults hide the legend, and show only one series in the tooltip. An app may have hundreds of commands,
// so both put the largest series first.
const legend = (): VizLegendOptionsBuilder =>
  new VizLegendOptionsBuilder()
    .showLegend(true)
    .displayMode(LegendDisplayMode.Table)
    .placement(LegendPlacement.Right)
    .calcs(["lastNotNull", "max"])
    .sortBy("Max")
    .sortDesc(true);
const tooltip = (): VizTooltipOptionsBuilder =>
  new VizTooltipOptionsBuilder().mode(TooltipDisplayMode.Multi).sort(SortOrder.Descending).hideZeros(true);

/** `queries` maps each legend to its expression. */
function graph(title: string, unit: string, queries: Record<string, string>): Timeseries {
  const targets = Object.entries(queries).map(([name, expr], i) =>
    new DataqueryBuilder().expr(expr).legendFormat(name).refId("ABCD"[i]).range(),
  );
  return new Timeseries()
    .title(title)
    .unit(unit)
    .min(0)
    .datasource(datasource)
    .span(12)
    .height(8)
    .legend(legend())
    .tooltip(tooltip())
    .targets(targets);
}

const stacked = (panel: Timeseries): Timeseries =>
  panel.fillOpacity(25).stacking(new StackingConfigBuilder().mode(StackingMode.Normal));

function choice(label: string, series: string): QueryVariableBuilder {
  return new QueryVariableBuilder(label)
    .datasource(datasource)
    .query(`label_values(${series}, ${label})`)
    .refresh(VariableRefresh.OnTimeRangeChanged)
    .sort(VariableSort.AlphabeticalCaseInsensitiveAsc)
    .multi(true)
    .includeAll(true)
    .allValue(".*")
    .current({ text: "All", value: "$__all" });
}

function dashboard(name: string, panels: (Timeseries | Heatmap)[], byCommand: boolean): DashboardBuilder {
  const built = new DashboardBuilder(`respack: ${name}`)
    .uid(`respack-${name}`)
    .tags(["respack"])
    .refresh("30s")
    .time({ from: "now-1h", to: "now" })
    .tooltip(DashboardCursorSync.Crosshair)
    .link(
      new DashboardLinkBuilder("respack")
        .type(DashboardLinkType.Dashboards)
        .tags(["respack"])
        .includeVars(true)
        .keepTime(true),
    )
    .withVariable(new DatasourceVariableBuilder("datasource").type("prometheus"))
    .withVariable(choice("job", "respack_workers"))
    .withVariable(choice("instance", 'respack_workers{job=~"$job"}'));
  if (byCommand) built.withVariable(choice("command", gauge("calls_total")));
  for (const [i, panel] of panels.entries()) built.withPanel(panel.id(i + 1));
  return built;
}

const calls = [
  stacked(graph("Calls", "reqps", { "{{command}}": `sum by (command) (${rate("calls_total", COMMANDS)})` })),
  stacked(graph("Faults", "reqps", { "{{command}}": `sum by (command) (${rate("command_faults_total", COMMANDS)})` })),
  stacked(
    graph("Errors of all commands", "reqps", { "{{outcome}}": `sum by (outcome) (${rate("call_errors_total")})` }),
  ),
  stacked(
    graph("Errors by command", "reqps", {
      "{{command}} {{outcome}}": `sum by (command, outcome) (${rate("calls_total", `${COMMANDS},outcome!="ok"`)})`,
    }).description(
      "A series starts with its first error, so its first burst shows only in Faults and in Errors of all commands.",
    ),
  ),
  graph("Latency", "s", {
    p50: percentile(0.5, "le"),
    p95: percentile(0.95, "le"),
    p99: percentile(0.99, "le"),
    "p99.9": percentile(0.999, "le"),
  }),
  graph("Latency by command", "s", {
    "{{command}} p50": percentile(0.5, "le, command"),
    "{{command}} p99": percentile(0.99, "le, command"),
  }),
  new Heatmap()
    .title("Latency of the chosen commands")
    .datasource(datasource)
    .span(24)
    .height(9)
    .calculate(false)
    .yAxis(new YAxisConfigBuilder().unit("s"))
    .withTarget(
      new DataqueryBuilder()
        .expr(`sum by (le) (${rate("call_duration_seconds_bucket", COMMANDS)})`)
        .format(PromQueryFormat.Heatmap)
        .legendFormat("{{le}}")
        .refId("A")
        .range(),
    ),
  stacked(graph("Refusals", "ops", { "{{reason}}": `sum by (reason) (${rate("refusals_total")})` })),
  graph("Wait before the start", "s", {
    p50: `histogram_quantile(0.5, sum by (le) (${rate("queue_wait_seconds_bucket")}))`,
    p99: `histogram_quantile(0.99, sum by (le) (${rate("queue_wait_seconds_bucket")}))`,
  }),
  stacked(graph("Shed calls", "ops", { "{{reason}}": `sum by (reason) (${rate("calls_shed_total")})` })),
  stacked(
    graph("Why calls were overloaded", "ops", { "{{reason}}": `sum by (reason) (${rate("calls_overloaded_total")})` }),
  ),
  graph("Traffic", "Bps", {
    received: `sum(${rate("received_bytes_total")})`,
    sent: `sum(${rate("sent_bytes_total")})`,
  }),
  graph("Under way", "short", {
    calls: `sum(${gauge("calls_in_flight")})`,
    streams: `sum(${gauge("streams")})`,
    queued: `sum(${gauge("calls_queued")})`,
  }),
  graph("New connections", "ops", { "{{instance}}": rate("connections_total") }),
];

const WORKER = "{{instance}} worker {{worker}}";

const workers = [
  graph("Workers", "short", { "{{instance}}": gauge("workers") }).decimals(0),
  graph("Replaced workers", "short", {
    "{{reason}}": `sum by (reason) (increase(${gauge("worker_restarts_total")}[$__rate_interval]))`,
  }),
  graph("CPU", "percentunit", { [WORKER]: rate("cpu_seconds_total") }),
  graph("Event-loop lag", "s", { [WORKER]: gauge("event_loop_lag_seconds") }),
  stacked(graph("Connections", "short", { [WORKER]: gauge("connections") })),
  graph("Resident memory", "bytes", { [WORKER]: gauge("memory_resident_bytes") }),
  graph("Heap in use", "bytes", { [WORKER]: gauge("memory_heap_bytes") }),
  graph("Memory held for calls", "bytes", { [WORKER]: gauge("memory_held_bytes") }),
];

const offload = [
  graph("Running in threads", "short", { "{{instance}}": gauge("offload_running") }),
  graph("Waiting for a thread", "short", { "{{instance}}": gauge("offload_queued") }),
  graph("Latency, with the wait", "s", { "{{command}} p99": percentile(0.99, "le, command") }),
  graph("Refused or given up", "reqps", {
    "{{command}} {{outcome}}": `sum by (command, outcome) (${rate("calls_total", `${COMMANDS},outcome=~"overloaded|deadline_exceeded|cancelled"`)})`,
    "all commands: {{outcome}}": `sum by (outcome) (${rate("call_errors_total", `${SERVERS},outcome=~"overloaded|deadline_exceeded|cancelled"`)})`,
  }),
];

/** Each file's content, by its name. */
export const FILES: Record<string, string> = Object.fromEntries(
  Object.entries({ calls, workers, offload }).map(([name, panels]) => [
    `${name}.json`,
    `${JSON.stringify(dashboard(name, panels, name !== "workers").build(), null, 2)}\n`,
  ]),
);
