// The line that is put before a module's code, so that it can use the names of the other module system.

const NODE_MODULE = 'process.getBuiltinModule("node:module")';
const NODE_URL = 'process.getBuiltinModule("node:url")';

/** The key, on `globalThis`, of a map from the path of each compiled ES module that has run to its exports. */
export const EVALUATED = "respack.evaluated";

/** The specifier by which a module imports itself. Under `require()`, some releases of Node allow no scheme of our own. */
export const SELF = "#respack-self";

const COMMONJS_NAMES: Record<string, string> = {
  __filename: "import.meta.filename",
  __dirname: "import.meta.dirname",
  require: `${NODE_MODULE}.createRequire(import.meta.url)`,
  module: "{ exports: {} }",
  exports: "module.exports",
};

/** Declares those of CommonJS's names that an ES module lacks. */
export function commonJsNames(lacks: (name: string) => boolean): string {
  return Object.entries(COMMONJS_NAMES)
    .filter(([name]) => lacks(name) || (name === "module" && lacks("exports")))
    .map(([name, value]) => `var ${name} = ${value};`)
    .join("");
}

/** The same for JavaScript that is not parsed. A name is left alone if anything looks like its declaration. */
export function withCommonJsNames(text: string): string {
  const lacks = (name: string): boolean =>
    !["module", "exports"].includes(name) &&
    new RegExp(`(?<![.\\w$])${name === "require" ? "require[(.]" : `${name}\\b`}`).test(text) &&
    !new RegExp(`\\b(const|let|var|function|import|as)\\s+${name}\\b|\\b${name}\\s*(=[^=]|(,[\\w\\s,$]*)?})`).test(
      text.replaceAll(`\${${name}}`, ""),
    );
  const names = commonJsNames(lacks);
  return names === "" ? text : names + text.replace(/^#!/, "//");
}

/** Stands for `import.meta` in CommonJS. It is as long, so that the source map stays true. */
export const IMPORT_META = "import_meta";

export const DECLARE_IMPORT_META: string =
  `const ${IMPORT_META} = { url: ${NODE_URL}.pathToFileURL(__filename).href, filename: __filename, ` +
  "dirname: __dirname, env: process.env, resolve: (name) => /^[./]/.test(name) ? " +
  `new URL(name, ${IMPORT_META}.url).href : ${NODE_URL}.pathToFileURL(require.resolve(name)).href };`;

/** Instrumentation patches a built-in module when it is required, and Node's ES exports must then be told of the patch. */
export function requireBuiltins(names: string[]): string {
  if (names.length === 0) return "";
  return `${JSON.stringify(names)}.forEach((name) => ${COMMONJS_NAMES.require}(name));${NODE_MODULE}.syncBuiltinESMExports();`;
}

/** Lets `require()` find a module that was imported, where Node cannot do that itself. */
export const ANNOUNCE_EXPORTS: string = `import * as __respack_self from "${SELF}";globalThis[Symbol.for("${EVALUATED}")]?.set(import.meta.filename, __respack_self);`;

/** Marks a specifier that is only resolved, not imported. The caller wants the file's URL then, and not a facade's. */
export const RESOLVE_ONLY = "respack-resolve:";

export const MARK_RESOLVE: string = `{ const { resolve } = import.meta; import.meta.resolve = (name) => resolve("${RESOLVE_ONLY}" + name); }`;
