// Everything that a user's program may rely on by name, read from the built code.

import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { DOCS_PATHS } from "#dist/gateway/routes/docs-page";
import { CLIENT_CODES, RUNTIME_CODES } from "#dist/protocol/errors";
import { STATUSES } from "#dist/protocol/statuses";
import { BUILTINS } from "#dist/server/builtins/index";
import { compile } from "#dist/server/compile";
import { pubsubRoutes } from "#dist/server/pubsub/commands";
import { OUTCOMES, REASONS } from "#dist/server/runtime/counters";
import { resolveSettings } from "#dist/server/settings/settings";
import { DEMO, ROOT, respack, scrape, served, until } from "../support/servers.js";

export const LISTING = join(ROOT, "docs/surface.txt");

/** The first group of each match in these files, or in all the source files of these folders. */
function found(pattern, ...paths) {
  const files = paths.flatMap((path) =>
    path.endsWith(".ts") ? path : readdirSync(join(ROOT, path), { recursive: true }).map((name) => join(path, name)),
  );
  const matches = files
    .filter((file) => file.endsWith(".ts"))
    .flatMap((file) => [...readFileSync(join(ROOT, file), "utf8").matchAll(pattern)].map(([, group]) => group));
  if (matches.length === 0) throw new Error(`${pattern} finds nothing in ${paths}.`);
  return [...new Set(matches)].sort();
}

async function flags() {
  const rowsOf = async (...args) =>
    (await respack([...args, "--help"])).stdout.split("\n").filter((line) => /^ {2}\S/.test(line));
  const lines = [];
  for (const name of (await rowsOf()).map((row) => row.trim().split(" ")[0])) {
    for (const row of await rowsOf(name)) {
      const [, initial] = / Default: (\S+)\.$/.exec(row) ?? [];
      lines.push(`respack ${name} ${row.trim().split("  ")[0]}${initial ? ` = ${initial}` : ""}`);
    }
  }
  return lines;
}

async function metrics() {
  await using server = await served(DEMO);
  await respack(["call", "add", "1", "2", "--url", server.url]);
  const series = await until(async () => {
    const names = Object.keys(await scrape(server));
    return names.some((name) => name.startsWith("respack_call_duration")) && names;
  });
  return [...new Set(series.map((name) => name.replace(/="[^"]*"/g, "")))].sort();
}

const signature = ({ name, hints, least }) =>
  [name.toUpperCase(), ...hints.map((hint, i) => (i < least || hint.startsWith("[") ? hint : `[${hint}]`))].join(" ");

/** A command that ends in an optional keyword has two forms, with the keyword and without. So has HEXISTS, with its field. */
const formsOf = (line) => [
  ...new Set([line.replace(/ \[[A-Z]+\]$/, "").replace(/(HEXISTS key) \[(\w+)\]/, "$1 $2"), line]),
];

/** A key that joins a released object goes here. It then gets a line of its own, and the released line stays. */
const LATER_KEYS = ["forwardHeaders"];

function configurationKeys() {
  return found(/\.fields\(([^)]*)\)/g, "gateway/config/config.ts").flatMap((text) => {
    const keys = text.match(/\w+/g);
    const later = keys.filter((key) => LATER_KEYS.includes(key));
    return [keys.filter((key) => !later.includes(key)).join(", "), ...later.map((key) => `${key} (beside ${keys[0]})`)];
  });
}

/** A line for each format that opens, which is every one up to the format that is written. */
function formats(folder) {
  const [written] = found(/FORMAT_VERSION = (\d+)/g, folder);
  return Array.from({ length: Number(written) }, (_, i) => `${folder}: ${i + 1}`);
}

async function examples() {
  const lines = [];
  for (const name of ["demo", "notes", "kv", "queue"]) {
    const { default: app } = await import(join(ROOT, `examples/${name}/app.ts`));
    const { commands } = await compile(app, resolveSettings({}, {}));
    lines.push(...commands.flatMap((route) => formsOf(`${name}: ${signature(route)}`)).sort());
  }
  return lines;
}

/** `declarations` is API Extractor's report. */
export async function listing(declarations) {
  const codes = (catalogue) => Object.entries(catalogue).map(([code, ran]) => `${code}${ran ? ", may have run" : ""}`);
  const sections = {
    "Flags, with their defaults. Those of serve are also RESPACK_<NAME> in the environment, and options of serve()":
      await flags(),
    "Other environment variables": [
      ...found(/\benv\.(RESPACK_\w+)/g, "cli", "workers", "server", "client", "gateway"),
      ...found(/\b(SHOP_\w+)/g, "examples/shop"),
      ...found(/\b((?:DEMO|NOTES|KV|QUEUE)_(?:[A-Z]+_)*(?:DB|DIR|PASSWORD|ORIGINS|PORT|HOST|REDIX))\b/g, "examples"),
      ...found(/read\("([A-Z]+)"/g, "examples/queue/timers.ts").map((name) => `QUEUE_${name}_SECONDS`),
    ],
    "Error codes of the server": codes(RUNTIME_CODES),
    "Error codes of the client": codes(CLIENT_CODES),
    "Built-in commands": [...BUILTINS, ...pubsubRoutes(false, false)].map(signature),
    "Options of RPC.CALL": found(/const \{ (.*) \} = given;/g, "protocol/rpc.ts").flatMap((names) => names.split(", ")),
    Metrics: await metrics(),
    "Values of the label outcome": OUTCOMES,
    "Values of the label reason": REASONS,
    "Routes of the metrics port": found(/path [!=]== "(.*?)"/g, "workers/metrics/http.ts"),
    "Diagnostics channels": found(/channel\("(.*?)"\)/g, "server", "client"),
    "Routes of the gateway": [
      ...found(/path(?: === |\.startsWith\()"(.*?)"/g, "gateway/http/router.ts"),
      ...DOCS_PATHS,
    ],
    "The gateway's status for each code": [
      ...new Set([
        ...[...STATUSES].map((entry) => entry.join(" ")),
        ...found(/Failure\(\s*(\d+,\s*"\w+")/g, "gateway").map((text) => text.replace(/(\d+),\s*"(\w+)"/, "$2 $1")),
      ]),
    ].sort(),
    "Keys of the gateway's configuration, by object": configurationKeys(),
    "Commands of the examples": await examples(),
    "Format versions of what is stored": [
      "examples/notes",
      "examples/kv",
      "examples/queue",
      "gateway",
      "examples/shop",
      "cli/contract",
    ].flatMap(formats),
    "Declarations. Each namespace lists what an entry point exports; any other type is here only because an export mentions it":
      [declarations.replace(/^ *\/\/.*\n?/gm, "").trim()],
  };
  const body = Object.entries(sections).map(([title, lines]) => `# ${title}\n\n${lines.join("\n")}\n`);
  return [
    "The public surface. `npm run surface` writes this file, and `npm test` compares it with the code.",
    "It does so only if the variable CI is set, and `npm run lint` always does.\n",
    ...body,
  ].join("\n");
}
