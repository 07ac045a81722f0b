// respack gateway: flags, signals and the configuration file around a running gateway.

import { setTimeout as delay } from "node:timers/promises";
import { headerNameOf, openConfig } from "../../gateway/config/config.js";
import { ConfigFile, type Setup } from "../../gateway/config/file.js";
import { Gateway } from "../../gateway/gateway.js";
import { messageOf, printable, SetupError } from "../../protocol/errors.js";
import { count, duration, type Kind, readAs, size, text } from "../../server/settings/kinds.js";
import { flagOf, SETTINGS } from "../../server/settings/settings.js";
import { createLogger } from "../../workers/log/logger.js";
import { flushOutput } from "../../workers/log/output.js";
import { type Parsed, type Program, parseFlags } from "../flags.js";
import { serverAddress } from "../remote.js";
import { onStopSignal } from "../signals.js";

const POLL_MS = 250;

export const FLAGS = {
  upstream: {
    kind: text("URL"),
    help: "The server to stand in front of, as redis://[user:password@]host:port. Every command is allowed.",
  },
  config: { kind: text("FILE"), help: "The configuration, in place of --upstream. Changes to it apply at once." },
  port: { kind: count(0, 65535), help: "The port to listen on; 0 picks a free one. Default: the file's, or 8000." },
  bind: { kind: text("HOST"), help: "The address to listen on. Default: the file's, or 127.0.0.1." },
  forwardHeader: {
    kind: text("NAME"),
    help: "Pass this header on as metadata, besides the file's. It may be repeated.",
  },
  maxBody: { kind: size(256 << 20), initial: "16MiB", help: "The size of a body, or of a WebSocket message." },
  maxConnections: { kind: count(1), initial: "10000", help: "Connections; and requests in flight." },
  maxMemory: { kind: size(), initial: "512MiB", help: "Memory held for bodies, messages and replies." },
  timeout: {
    kind: duration(),
    initial: "60s",
    help: "For a body to arrive, the upstream to answer, or a reply to be read; 0 for any.",
  },
  logLevel: { kind: SETTINGS.logLevel.kind, initial: "info", help: SETTINGS.logLevel.help },
} satisfies Record<string, GatewayFlag>;

interface GatewayFlag {
  kind: Kind<unknown, unknown>;
  initial?: string;
  help: string;
}

type ValueOf<Flag> = Flag extends { kind: Kind<infer Value, unknown> }
  ? Flag extends { initial: string }
    ? Value
    : Value | undefined
  : never;
type Choices = { [Name in keyof typeof FLAGS]: ValueOf<(typeof FLAGS)[Name]> };

const ROWS: [string, GatewayFlag][] = Object.entries(FLAGS);

export const PROGRAM: Program = {
  name: "gateway",
  usage: `--upstream URL | --config FILE [flags]

Serves HTTP/1.1, HTTP/2 and WebSocket in front of respack or any Redis-compatible server.
The password for --upstream can also be given as RESPACK_PASSWORD.`,
  flags: Object.fromEntries(
    ROWS.map(([name, { kind, initial, help }]) => [
      name,
      { placeholder: kind.placeholder, help: initial ? `${help} Default: ${initial}.` : help },
    ]),
  ),
};

function choicesOf({ values, positionals }: Parsed): Choices {
  if (positionals.length > 0 || (values.upstream === undefined) === (values.config === undefined)) {
    throw new SetupError(
      "respack gateway takes either --upstream redis://127.0.0.1:7777 or --config FILE. See respack gateway --help.",
    );
  }
  const entries = ROWS.map(([name, { kind, initial }]) => {
    const given = values[name] ?? initial;
    return [name, given === undefined ? undefined : readAs(kind, given, flagOf(name))];
  });
  return Object.fromEntries(entries);
}

function upstreamSetup(url: string): Setup {
  try {
    return { config: openConfig(serverAddress(url)) };
  } catch (error) {
    throw new SetupError(`--upstream cannot be used. ${messageOf(error)}`);
  }
}

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  const { upstream = "", config: path, port, bind, logLevel, forwardHeader: _, ...limits } = choicesOf(parsed);
  const headers = (parsed.lists.forwardHeader ?? []).map((name) => {
    const header = headerNameOf(name);
    if (header) return header;
    throw new SetupError(`--forward-header takes one header's name, such as cookie, but got "${printable(name)}".`);
  });
  const file = path === undefined ? undefined : new ConfigFile(path);
  const read = (): Setup => {
    const { config, certificate } = file?.read() ?? upstreamSetup(upstream);
    const forwardHeaders = [...config.forwardHeaders, ...headers];
    return { config: { ...config, forwardHeaders, port: port ?? config.port, bind: bind ?? config.bind }, certificate };
  };
  const log = createLogger(logLevel);
  const setup = read();
  const gateway = new Gateway(setup.config, limits, log);
  let stopping = false;
  let forced = false;
  onStopSignal(log, () => (stopping = true));
  process.on("SIGHUP", () => (forced = true));
  const place = await gateway.apply(setup);
  log.info(place, `The gateway is ready on ${place.url}.`);
  for (; !stopping; await delay(POLL_MS)) {
    if (!forced && !file?.changed) continue;
    forced = false;
    try {
      log.info(await gateway.apply(read()), "The configuration was applied.");
    } catch (error) {
      log.error(`The last good configuration stays. ${printable(messageOf(error), 2000)}`);
    }
  }
  await gateway.close();
  await flushOutput();
  process.exit(0);
}
