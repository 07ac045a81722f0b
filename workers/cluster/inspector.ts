// Under --inspect, Node gives the debugger's port to the primary, which runs no handler. This passes the port on to the workers.

import { once } from "node:events";
import { createServer } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import type { InspectorAddress } from "./messages.js";

const INSPECT = /^--inspect(=|$)/;
const RETRY_MS = 200;

/** Node may have been built without an inspector. */
const inspector = (): typeof import("node:inspector") | undefined =>
  process.features.inspector ? process.getBuiltinModule("node:inspector") : undefined;

export const isInspected = (): boolean => inspector()?.url() !== undefined;

const flags = (): string[] => [...process.execArgv, ...(process.env.NODE_OPTIONS ?? "").split(" ")];

/** How many workers suit a debugger, if there is one. A debugger that this process has waited for is attached to this process. */
export function workersForDebugger(): 0 | 1 | undefined {
  if (flags().some((flag) => /^--inspect-(brk|wait)/.test(flag))) return 0;
  return flags().some((flag) => INSPECT.test(flag)) ? 1 : undefined;
}

let handedOver: InspectorAddress | undefined;

export const inspectorForWorkers = (): InspectorAddress | undefined => handedOver;

/** Stops listening for a debugger, so that the workers can. */
export function handInspectorOver(): void {
  const url = inspector()?.url();
  if (url === undefined || workersForDebugger() !== 1) return;
  const { hostname, port } = new URL(url);
  handedOver = { host: hostname.replace(/^\[|\]$/g, ""), port: Number(port) };
  inspector()?.close();
  process.execArgv = process.execArgv.filter((flag) => !INSPECT.test(flag));
  process.env.NODE_OPTIONS &&= process.env.NODE_OPTIONS.replace(/(^|\s)--inspect(=\S*)?(?=\s|$)/g, "");
}

/** Listens for a debugger once the port is free. In a reload, the old worker has it at first. */
export async function openInspector({ host, port }: InspectorAddress, slot: number): Promise<void> {
  const own = { host, port: port + slot - 1, exclusive: true };
  for (; !isInspected(); await delay(RETRY_MS, undefined, { ref: false })) {
    const probe = createServer().listen(own);
    const isFree = await once(probe, "listening").then(
      () => once(probe.close(), "close"),
      () => undefined,
    );
    if (isFree) inspector()?.open(own.port, host);
  }
}
