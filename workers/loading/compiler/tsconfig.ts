// Reads a tsconfig.json with TypeScript's own parser.

import { realpathSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { isFile } from "../files.js";
import type { Inputs, Tsconfig } from "./jobs.js";
import { placeOf, readText, type TS, textOf, ts } from "./typescript.js";

/** The other options are about checking types or writing files, or would produce code for another platform. */
const HONOURED = [
  "target",
  "module",
  "experimentalDecorators",
  "emitDecoratorMetadata",
  "useDefineForClassFields",
  "verbatimModuleSyntax",
  "esModuleInterop",
  "strict",
  "strictNullChecks",
  "jsx",
  "jsxFactory",
  "jsxFragmentFactory",
  "jsxImportSource",
  "reactNamespace",
  "baseUrl",
  "paths",
];

const FILE_NOT_FOUND = 6053;
const UNKNOWN_OPTION = 5023;
const WRONG_TYPE = 5024;
const MISSPELT_OPTION = 5025;
const UNKNOWN_VALUE = 6046;
const NO_FILES = [18002, 18003];

/** A later TypeScript has options and targets that this one does not know, and they must not stop an app. */
function matters(diagnostic: TS.Diagnostic): boolean {
  const { code } = diagnostic;
  if (code === UNKNOWN_OPTION || NO_FILES.includes(code)) return false;
  if (![WRONG_TYPE, MISSPELT_OPTION, UNKNOWN_VALUE].includes(code)) return true;
  const names = code === UNKNOWN_VALUE ? ["jsx"] : [...HONOURED, "extends", "compilerOptions"];
  return names.some((name) => new RegExp(`'(--)?${name}'`).test(textOf(diagnostic)));
}

/** A base such as `@tsconfig/node20` is a development dependency, and so is often missing in production. */
const isMissingPackage = (diagnostic: TS.Diagnostic): boolean =>
  diagnostic.code === FILE_NOT_FOUND && /^File '[^./]/.test(textOf(diagnostic));

function parse(path: string, inputs: Inputs): { parsed: TS.ParsedCommandLine; faults: TS.Diagnostic[] } {
  const readFile = (file: string): string | undefined => readText(file, inputs, "tolerate");
  const host: TS.ParseConfigHost = {
    useCaseSensitiveFileNames: true,
    readDirectory: () => [],
    fileExists: (file) => readFile(file) !== undefined,
    readFile,
    // A tsconfig.json in a linked package finds what it extends from where it really is.
    realpath: (file) => realpathSync(file),
  };
  const text = readFile(path);
  if (text === undefined) throw new Error(`${path} cannot be read. Check its permissions.`);
  const parsed = ts.parseJsonSourceFileConfigFileContent(ts.parseJsonText(path, text), host, dirname(path), {}, path);
  return { parsed, faults: ts.getConfigFileParsingDiagnostics(parsed).filter(matters) };
}

function patternOf(include: string, folder: string): string {
  const wildcards: Record<string, string> = { "**/": "(.*/)?", "*": "[^/]*", "?": "[^/]" };
  const glob = resolve(folder, include).replaceAll("\\", "/");
  return `^${glob.replace(/\*\*\/|[^\w/]/g, (part) => wildcards[part] ?? `\\${part}`)}(/|$)`;
}

/** Only a tsconfig.json that includes no file itself hands its files to the projects that it refers to. */
function referencesOf({ raw, projectReferences = [] }: TS.ParsedCommandLine, inputs: Inputs): Tsconfig["references"] {
  if ((raw.files ?? raw.include) === undefined || raw.files?.length > 0 || raw.include?.length > 0) return [];
  return projectReferences
    .map((reference) => ts.resolveProjectReferencePath(reference))
    .filter(isFile)
    .map((path) => {
      const { files, include = files ? [] : ["."] } = parse(path, inputs).parsed.raw;
      return { path, includes: [...(files ?? []), ...include].map((each) => patternOf(each, dirname(path))) };
    });
}

export function readTsconfig(path: string, inputs: Inputs): Tsconfig {
  const { parsed, faults } = parse(path, inputs);
  const fault = faults.find((each) => !isMissingPackage(each));
  if (fault !== undefined)
    throw new Error(`${fault.file ? placeOf(fault.file, fault.start ?? 0) : path} is not valid: ${textOf(fault)}`);
  const options: Tsconfig["options"] = Object.fromEntries(HONOURED.map((name) => [name, parsed.options[name]]));
  const base = options.baseUrl ?? String(parsed.options.pathsBasePath);
  const absolute = ([pattern, targets]: [string, unknown]): [string, string[]] => {
    if (Array.isArray(targets) && targets.every((target) => typeof target === "string"))
      return [pattern, targets.map((target) => resolve(base, target))];
    throw new Error(`${path} is not valid: "${pattern}" in "paths" must be a list of paths.`);
  };
  options.paths &&= Object.fromEntries(Object.entries(options.paths).map(absolute));
  const warnings = faults.map(
    (each) => `${path} extends a package that is not installed, whose options are not applied. ${textOf(each)}`,
  );
  return { options, references: referencesOf(parsed, inputs), warnings };
}
