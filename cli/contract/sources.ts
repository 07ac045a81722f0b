// Where a contract comes from: an app's source, a contract file, or a running server.

import { fork } from "node:child_process";
import { byName, type Contract, contractOf } from "../../protocol/contract/contract.js";
import type { AppDescription } from "../../protocol/description.js";
import { SetupError } from "../../protocol/errors.js";
import { locateApp } from "../../workers/loading/load-app.js";
import type { Flag, Parsed } from "../flags.js";
import { fetchDescription } from "../remote.js";
import { readContractFile } from "./file.js";

const LOAD_TIMEOUT_MS = 120_000;

/** The flags for loading an app, as `respack serve` has them. */
export const LOADING_FLAGS: Record<string, Flag> = {
  envFile: { placeholder: "FILE", help: "Read environment variables for the app from this file. It may be repeated." },
  import: { placeholder: "MODULE", help: "Load this before the app. It may be repeated." },
};

export const APP_FLAGS: Record<string, Flag> = {
  app: { placeholder: "FILE", help: "Read this app, contract or contract file, in place of asking a server." },
  ...LOADING_FLAGS,
};

export const isUrl = (source: string): boolean => /^[a-z][a-z\d+.-]+:\/\//i.test(source) && !source.startsWith("file:");

/** The app runs in a process of its own. So what it prints stays out of the contract, and what it opens does not keep this process alive. */
function describeSource(path: string, { lists }: Parsed): Promise<AppDescription> {
  const args = [locateApp(path), JSON.stringify({ envFile: lists.envFile, import: lists.import })];
  const child = fork(new URL("./app-process.js", import.meta.url), args, {
    stdio: ["ignore", 2, 2, "ipc"],
    timeout: LOAD_TIMEOUT_MS,
    killSignal: "SIGKILL",
  });
  return new Promise((resolve, reject) => {
    child.on("message", (message: { respack?: { description: AppDescription; failure?: string } } | null) => {
      if (message?.respack?.failure !== undefined) reject(new SetupError(message.respack.failure));
      else if (message?.respack !== undefined) resolve(message.respack.description);
    });
    child.on("error", reject).on("close", (code, signal) => {
      const how =
        signal === "SIGKILL"
          ? `did not load within ${LOAD_TIMEOUT_MS} ms`
          : `ended while it was loading (${signal ?? `exit code ${code}`})`;
      reject(new SetupError(`${path} ${how}.`));
    });
  });
}

/** Commands are put in the order of their names, so that the order of an app's source changes nothing. */
function inOrder(description: AppDescription): Contract {
  return contractOf({ ...description, commands: [...description.commands].sort((a, b) => byName(a.name, b.name)) });
}

/** `source` is a URL or a path. Without one, the server that the flags name is asked. */
export async function contractFrom(source: string | undefined, parsed: Parsed): Promise<Contract> {
  if (source === undefined) return contractOf(await fetchDescription(parsed));
  if (isUrl(source)) return inOrder(await fetchDescription({ ...parsed, values: { ...parsed.values, url: source } }));
  if (/\.[cm]?[jt]sx?$/i.test(source)) return inOrder(await describeSource(source, parsed));
  const file = readContractFile(source);
  return "schemas" in file ? file : inOrder(file);
}

/** The contract that --app names, or that of the server. */
export async function contractIn(parsed: Parsed): Promise<Contract> {
  const { app, url } = parsed.values;
  if (app !== undefined && url !== undefined) throw new SetupError("Pass --app or --url, not both.");
  return contractFrom(app, parsed);
}
