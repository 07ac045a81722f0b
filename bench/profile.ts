// npm run profile -- [--tools doctor,flame,heapprofiler] [--payload order] [--pipelining 16] [--seconds 8]
// Runs clinic on the demo under load. clinic cannot follow a cluster, so the server is one process.

import { mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { LoadConnections } from "./load.js";
import { isService, PAYLOADS, type Payload } from "./payloads.js";
import { Child } from "./processes.js";
import { exampleApp, SERVICE_APP } from "./servers.js";
import { respExchange } from "./wires.js";

const TOOLS = ["doctor", "flame", "heapprofiler"];

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

async function profile(
  tool: string,
  payload: Payload,
  depth: number,
  seconds: number,
  folder: string,
): Promise<string> {
  mkdirSync(folder, { recursive: true });
  const server = [
    process.execPath,
    here("../../dist/cli/main.js"),
    "serve",
    isService(payload) ? SERVICE_APP : exampleApp("demo"),
    ..."--workers 0 --port 0 --metrics-port 0 --drain-delay 2s".split(" "),
  ];
  const clinic = [
    process.execPath,
    here("../clinic/node_modules/clinic/bin.js"),
    tool,
    "--open=false",
    "--dest",
    folder,
    "--",
    ...server,
  ];
  const child = new Child(clinic, { NO_INSIGHT: "1", NO_UPDATE_NOTIFIER: "1" }, "anywhere", folder);
  const { port, pid } = await child.until((line) => (line.includes("respack is ready") ? JSON.parse(line) : undefined));
  // The heap profiler writes its samples on SIGINT, and the drain delay gives it the time.
  const stop = (): boolean => process.kill(pid, tool === "heapprofiler" ? "SIGINT" : "SIGTERM");
  process.once("exit", stop);
  {
    using load = await LoadConnections.open(
      { peer: "respack", setup: {}, portFor: () => port, exchange: () => respExchange(payload) },
      payload,
      50,
      depth,
    );
    console.error(`${tool}: ${await load.run(seconds)} calls. Writing the report...`);
  }
  process.off("exit", stop);
  stop();
  await child.ended;
  // clinic exits with 0 even when it has given up, so only the report counts.
  const report = readdirSync(folder).find((name) => name.endsWith(".html") && statSync(join(folder, name)).size > 0);
  if (report === undefined) throw new Error(`clinic ${tool} wrote no report into ${folder}.`);
  return join(folder, report);
}

try {
  const text = (initial: string) => ({ type: "string", default: initial }) as const;
  const { values } = parseArgs({
    options: { tools: text(TOOLS.join()), payload: text("order"), pipelining: text("16"), seconds: text("8") },
  });
  const payload = PAYLOADS.find(({ name }) => name === values.payload);
  const tools = values.tools.split(",");
  const [depth, seconds] = [Number(values.pipelining), Number(values.seconds)];
  if (payload === undefined) throw new Error(`--payload is one of ${PAYLOADS.map(({ name }) => name).join(", ")}.`);
  if (!tools.every((tool) => TOOLS.includes(tool))) throw new Error(`--tools are some of ${TOOLS.join(",")}.`);
  if (!(Number.isInteger(depth) && depth > 0 && seconds > 0 && seconds <= 600))
    throw new Error("--pipelining is a whole number above 0, and --seconds up to 600.");
  const folder = here(`../results/profile-${new Date().toISOString().slice(0, 19).replaceAll(":", "-")}`);
  for (const tool of tools) console.log(await profile(tool, payload, depth, seconds, join(folder, tool)));
} catch (error) {
  console.error(`The profile failed. ${(error as Error).message}`);
  process.exit(1);
}
