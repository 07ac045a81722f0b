// Every setting, once: this table defines the flags, the environment variables, serve()'s options and --help.

import { getHeapStatistics } from "node:v8";
import type { BaseLogger } from "pino";
import { SetupError } from "../../protocol/errors.js";
import { MAX_DEPTH } from "../../protocol/msgpack/encode.js";
import { MAX_BULK_BYTES } from "../../protocol/resp/request-reader.js";
import { usableCores } from "./cores.js";
import { loadEnvFiles } from "./env-file.js";
import { addresses, choice, count, duration, type Kind, list, readAs, redisUrl, size, text, toggle } from "./kinds.js";

export interface Setting<Value = unknown, Given = unknown> {
  kind: Kind<Value, Given>;
  /** The default, as it would be typed. Without one, `computed` says what happens. */
  initial: string | undefined;
  help: string;
  computed?: string;
}

const setting = <V, G>(kind: Kind<V, G>, initial: string, help: string): Setting<V, G> => ({ kind, initial, help });
const optional = <V, G>(kind: Kind<V, G>, help: string, computed?: string): Setting<V | undefined, G> => ({
  kind,
  initial: undefined,
  help,
  computed,
});

const LOG_LEVELS = ["trace", "debug", "info", "warn", "error", "fatal", "silent"] as const;

export const SETTINGS = {
  host: setting(text("HOST"), "127.0.0.1", "The address to listen on."),
  port: setting(count(0, 65535), "7777", "The port to listen on; 0 picks a free one."),
  socket: optional(text("PATH"), "Listen on a Unix socket instead."),
  workers: optional(count(0, 1024), "Worker processes; 0 serves in the one process.", "the usable cores"),
  logLevel: setting(choice(LOG_LEVELS), "info", `One of ${LOG_LEVELS.join(", ")}.`),
  accessLog: setting(toggle, "false", "Log a line for each call, without its arguments or metadata."),
  exposeErrors: setting(toggle, "false", "Tell callers the cause of an UNEXPECTED_ERROR."),
  watch: setting(toggle, "false", "Reload when a file that the app imported is saved."),
  envFile: optional(list("FILE"), "Read environment variables from this file. It may be repeated."),
  import: optional(list("MODULE"), "Load this before the app, in each worker and thread. It may be repeated."),
  metrics: setting(toggle, "true", "Serve /metrics, /healthz and /readyz."),
  metricsHost: setting(text("HOST"), "127.0.0.1", "The address to serve them on."),
  metricsPort: setting(count(0, 65535), "9464", "The port to serve them on; 0 picks a free one."),
  allow: optional(addresses, "Accept only peers in these networks.", "everyone"),
  proxyProtocol: optional(addresses, "Read a PROXY header from the proxies in these networks."),
  tlsCert: optional(text("FILE"), "Serve TLS with this PEM certificate chain."),
  tlsKey: optional(text("FILE"), "The certificate's PEM private key."),
  tlsCa: optional(text("FILE"), "Require client certificates signed by this PEM authority."),
  bus: optional(redisUrl, "Carry pub/sub messages between machines, through this Redis or Valkey."),
  timeout: setting(duration(), "30s", "The deadline of a call whose command sets none; 0 for none."),
  drainDelay: setting(duration(), "0", "How long to go on listening after SIGTERM, while /readyz fails."),
  drainTimeout: setting(duration(), "20s", "How long calls in flight get to finish."),
  // Each draining worker keeps its memory, so this bounds the memory of a reload.
  maxDraining: optional(count(1, 1024), "Old workers that may finish their calls at once, in a reload.", "--workers"),
  startTimeout: setting(duration(), "2m", "How long a worker may take to load the app and run `startup`; 0 for any."),
  stuckTimeout: setting(duration(), "30s", "Replace a worker whose event loop stands still this long; 0 never does."),
  offloadThreads: optional(count(1, 1024), "Threads for offloaded commands, in each worker.", "cores / workers"),
  offloadQueue: setting(count(0), "256", "Offloaded calls that may wait for a thread, in each worker."),
  maxRequest: setting(size(MAX_BULK_BYTES), "16MiB", "The size of a request."),
  maxReply: setting(size(MAX_BULK_BYTES), "16MiB", "The size of a reply."),
  maxArguments: setting(count(1), "100000", "Arguments in a request."),
  maxDepth: setting(count(1, MAX_DEPTH), "128", "How deep an argument may nest."),
  maxValues: setting(count(1, 2 ** 29), "2000000", "Values in a request's arguments."),
  maxInline: setting(size(16 << 20), "64KiB", "The size of an inline request."),
  maxHead: setting(size(MAX_BULK_BYTES), "16KiB", "A name, id or options; a built-in before login."),
  maxInput: setting(size(), "64MiB", "Input that waits on a connection; a MULTI queue."),
  maxUnsent: setting(size(), "64MiB", "Unsent replies of a connection."),
  stallTimeout: setting(duration(1), "30s", "How long a half-sent request or unread replies may make no progress."),
  maxMemory: optional(size(), "Memory held for calls, in each worker.", "512MiB, or half the heap if less"),
  maxConnections: setting(count(1), "10000", "Connections, in each worker."),
  maxCalls: setting(count(1), "10000", "Calls in flight, in each worker."),
  maxLag: setting(duration(), "1s", "In overload, refuse calls that have waited this long; 0 never does."),
  maxCursors: setting(count(1), "128", "Open streams on a connection."),
  cursorTimeout: setting(duration(1), "60s", "How long a stream may go unused before it ends."),
  maxSubscriptions: setting(count(1), "10000", "Channels and patterns of a connection."),
  maxFailedLogins: setting(count(1), "10", "Failed logins on a connection."),
};

type Table = typeof SETTINGS;
export type SettingName = keyof Table;

/** The options of `serve()`: the flags of `respack serve` in camel case. Numbers are bytes or milliseconds. */
export type ServeOptions = {
  [Name in SettingName]?: Table[Name] extends Setting<unknown, infer Given> ? Given : never;
} & {
  // The type of Fastify's logger lacks `msgPrefix`, which the server does not use.
  /** A pino logger that takes the place of the server's own. Its level holds, and not `logLevel`. */
  logger?: Omit<BaseLogger, "msgPrefix">;
};

export type Settings = { [Name in SettingName]: Table[Name] extends Setting<infer Value, unknown> ? Value : never } & {
  workers: number;
  offloadThreads: number;
  maxMemory: number;
};

export const SETTING_NAMES: SettingName[] = Object.keys(SETTINGS) as SettingName[];

export const flagOf = (name: string): string => `--${name.replace(/[A-Z]/g, (c) => `-${c.toLowerCase()}`)}`;
export const variableOf = (name: string): string => `RESPACK_${name.replace(/[A-Z]/g, "_$&").toUpperCase()}`;

const parse = (name: SettingName, given: unknown, source: string): unknown =>
  readAs<unknown>(SETTINGS[name].kind, given, source);

/**
 * Checks the options, and fills in the rest from the environment and the defaults. `label` names an option in errors.
 * The variables of the env files are first added to `env`.
 */
export function resolveSettings(
  options: Record<string, unknown>,
  env: NodeJS.ProcessEnv = process.env,
  label: (name: string) => string = (name) => `The option ${name}`,
): Settings {
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(SETTINGS, name));
  if (unknown !== undefined) throw new SetupError(`${label(unknown)} is not known.`);
  const entryOf = (name: SettingName): [SettingName, unknown] => {
    if (options[name] !== undefined) return [name, parse(name, options[name], label(name))];
    const fromEnv = env[variableOf(name)];
    // Kubernetes sets RESPACK_PORT=tcp://… in every pod beside a Service called respack.
    if (fromEnv && !/^(tcp|udp|sctp):\/\//.test(fromEnv)) return [name, parse(name, fromEnv, variableOf(name))];
    const { initial } = SETTINGS[name];
    return [name, initial === undefined ? undefined : parse(name, initial, name)];
  };
  const [, envFiles] = entryOf("envFile");
  loadEnvFiles((envFiles as string[] | undefined) ?? [], env);
  const settings = Object.fromEntries(SETTING_NAMES.map(entryOf)) as Settings;
  const cores = usableCores();
  settings.workers ??= cores;
  settings.offloadThreads ??= Math.max(1, Math.floor(cores / Math.max(1, settings.workers)));
  settings.maxMemory ??= Math.min(512 << 20, Math.floor(getHeapStatistics().heap_size_limit / 2));
  checkTogether(settings);
  // Spreading gives an object with fast properties, which fromEntries does not for this many keys.
  return { ...settings };
}

function checkTogether(settings: Settings): void {
  if ((settings.tlsCert === undefined) !== (settings.tlsKey === undefined)) {
    throw new SetupError("--tls-cert and --tls-key go together. Pass both.");
  }
  if (settings.tlsCa !== undefined && settings.tlsCert === undefined) {
    throw new SetupError("--tls-ca needs --tls-cert and --tls-key.");
  }
  if (settings.tlsCert !== undefined && settings.socket !== undefined) {
    throw new SetupError("TLS is not served on a Unix socket. Pass --socket or --tls-cert, not both.");
  }
  if (process.platform === "win32" && settings.socket !== undefined && settings.workers > 0) {
    throw new SetupError(
      "On Windows, Node cannot hand a pipe's connections to workers. Pass --workers 0, or --port in place of --socket.",
    );
  }
  if (settings.watch && settings.workers === 0) {
    throw new SetupError("--watch reloads by replacing workers, so it needs --workers 1 or more.");
  }
}
