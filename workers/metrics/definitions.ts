// The runtime's metrics by name, and the form in which any metric travels from a worker to the primary.

export interface Sample {
  /** Text for Infinity and NaN, on the way from a worker. */
  value: number | string;
  labels: Record<string, string | number>;
  /** The full name, for the parts of a histogram. */
  metricName?: string;
}

/** As prom-client's `getMetricsAsJSON` gives it. */
export interface Metric {
  name: string;
  help: string;
  type: string;
  aggregator: string;
  values: Sample[];
}

type Definition = [type: "counter" | "gauge" | "histogram", help: string, aggregator?: "sum" | "max"];

const METRICS = {
  calls_total: ["counter", "Calls that were answered, by command and outcome."],
  call_errors_total: ["counter", "Calls of all commands that did not end well, by outcome."],
  command_faults_total: ["counter", "Calls that failed through the server's fault or ran out of time, by command."],
  call_duration_seconds: ["histogram", "The time from a call's start to its reply, for calls that ran."],
  calls_in_flight: ["gauge", "Asynchronous handlers that are running."],
  calls_queued: ["gauge", "Calls that wait for their start."],
  queue_wait_seconds: ["histogram", "The time from a call's arrival to its start, for calls that had to wait."],
  calls_shed_total: ["counter", "Calls that never started because of the wait, by reason."],
  calls_overloaded_total: ["counter", "Calls that were answered with OVERLOADED, by the reason that the error names."],
  refusals_total: ["counter", "Calls and connections that were refused, by reason."],
  received_bytes_total: ["counter", "Bytes read from connections."],
  sent_bytes_total: ["counter", "Bytes written to connections."],
  connections: ["gauge", "Open connections."],
  connections_total: ["counter", "Connections that were let in."],
  connection_moves_total: ["counter", "Connections that left for another worker, by reason and outcome."],
  streams: ["gauge", "Open streams."],
  offload_running: ["gauge", "Offloaded calls that are in a thread."],
  offload_queued: ["gauge", "Offloaded calls that wait for a thread."],
  cpu_seconds_total: ["counter", "Processor time of the workers and their threads."],
  event_loop_lag_seconds: ["gauge", "The longest delay of a worker's event loop in the last few seconds.", "max"],
  memory_resident_bytes: ["gauge", "A worker's resident memory.", "max"],
  memory_heap_bytes: ["gauge", "A worker's JavaScript heap in use.", "max"],
  memory_held_bytes: ["gauge", "The memory that a worker holds for calls, as --max-memory counts it.", "max"],
  workers: ["gauge", "Workers that are serving."],
  worker_restarts_total: ["counter", "Workers that were replaced, by reason."],
  log_lines_dropped_total: ["counter", "Lines of output that were dropped, because they could not be written."],
} satisfies Record<string, Definition>;

export function metric(name: keyof typeof METRICS, values: Sample[] | number, labels: Sample["labels"] = {}): Metric {
  const [type, help, aggregator = "sum"]: Definition = METRICS[name];
  return {
    name: `respack_${name}`,
    help,
    type,
    aggregator,
    values: typeof values === "number" ? [{ value: values, labels }] : values,
  };
}
