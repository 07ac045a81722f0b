// That an app's TypeScript means what it means under tsc. Each project holds many cases, since a cold start is dear.

import assert from "node:assert/strict";
import { existsSync, symlinkSync } from "node:fs";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { APP, answerOf, tsconfig } from "../support/loading.js";
import { launch, project } from "../support/servers.js";

const MODULE = '{ "type": "module" }';

/** Each case is the text of a file that exports `got`, and what that must be. */
function casesIn(cases, files) {
  const names = Object.keys(cases);
  const folder = project({
    "app.ts": APP,
    "value.ts": `${names.map((name) => `import { got as ${name} } from "./cases/${name}";`).join("\n")}
      export const value = async () => ({ ${names.map((name) => `${name}: await ${name}()`)} });`,
    ...Object.fromEntries(names.map((name) => [`cases/${name}.ts`, cases[name][0]])),
    ...files,
  });
  return Object.assign(folder, { expected: Object.fromEntries(names.map((name) => [name, cases[name][1]])) });
}

const LIBRARY = {
  "lib/index.ts": `export { Shape, Colour, count, bump } from "./parts.js"; export * from "./more";
    import { Name } from "./parts"; export { Name }; export default "index";`,
  "lib/parts.ts": `export interface Shape {} export type Name = string; export const enum Colour { Red = "red" }
    export let count = 0; export const bump = () => count++;`,
  "lib/more.ts": "export namespace Space { export const n: number = 3; }",
  "lib/old.cts": "const twice = (n: number) => n * 2; export = twice;",
  "lib/lazy.ts": 'export * from "./star"; export default 4;',
  "lib/star.ts": "export const starred = 5;",
  "lib/plain.js": "export const plain = typeof __dirname;",
  "lib/data.json": '\ufeff{ "port": 80 }',
  "node_modules/hidden/index.js": 'for (const name of ["a", "b"]) exports[name] = () => name;',
  "node_modules/hidden/deep.js": "module.exports = 6;",
  "node_modules/typed/package.json": '{ "exports": "./index.ts" }',
  "node_modules/typed/index.ts": "export enum Typed { One = 1 }",
  "packages/linked/package.json": '{ "type": "commonjs", "main": "dist/../src/main.js" }',
  "packages/linked/tsconfig.json": tsconfig({ paths: { "~/*": ["./src/*"] } }),
  "packages/linked/src/main.ts": 'export { inner } from "~/inner";',
  "packages/linked/src/inner.ts": "export const inner: number = 7;",
};

const EVERYWHERE = {
  barrel: [
    `import word, { Shape, Colour, Space, count, bump } from "../lib";
    export const got = (_?: Shape) => [word, Colour.Red, Space.n, bump(), count];`,
    ["index", "red", 3, 0, 1],
  ],
  commonJs: [
    `import { a } from "hidden"; import * as all from "hidden"; import deep from "hidden/deep"; import twice from "../lib/old.cjs";
    export const got = () => [a(), all.b(), deep, twice(4)];`,
    ["a", "b", 6, 8],
  ],
  json: [
    `import data, { port } from "../lib/data.json"; import same from "../lib/data.json" with { type: "json" };
    export const got = async () => [data.port, port, same === data, (await import("../lib/" + "data.json")).default.port];`,
    [80, 80, true, 80],
  ],
  bothSystems: [
    `import { basename } from "node:path"; import { bump } from "../lib/parts"; import { plain } from "../lib/plain.js";
    export const got = () => [basename(__dirname), basename(import.meta.url), require("../lib/parts").bump === bump, plain];`,
    ["cases", "bothSystems.ts", true, "string"],
  ],
  resolved: [
    'import { a } from "hidden"; export const got = () => [a(), import.meta.resolve("hidden").split("/").at(-1)];',
    ["a", "index.js"],
  ],
  lazy: [
    `export const got = async () => (await Promise.all(["../lib/lazy.js", "../lib/lazy"].map((name) => import(name))))
      .map((loaded) => loaded.default + loaded.starred);`,
    [9, 9],
  ],
  packages: [
    'import { Typed } from "typed"; import { inner } from "linked"; export const got = () => [Typed.One, inner];',
    [1, 7],
  ],
  disposal: ["export const got = () => { let n = 0; { using _ = { [Symbol.dispose]: () => n++ }; } return n; };", 1],
  stack: [
    "interface A {\n  a: 1;\n}\n\nexport const got = () => /stack\\.ts:\\d+/.exec(new Error().stack)[0];",
    "stack.ts:5",
  ],
};

const STANDARD = [
  `const guard = (_: unknown, context: ClassMethodDecoratorContext) => () => "refused " + String(context.name);
  class Door { @guard open() { return "opened"; } } export const got = () => new Door().open();`,
  "refused open",
];

const ENTITIES = {
  "lib/column.ts": `export const types: Record<string, string> = {};
    (Reflect as any).metadata = (key: string, type: any) => (_: object, name: string) => { if (key === "design:type") types[name] = type?.name; };
    export const Column = () => (_: object, _name: string) => {};`,
  "lib/user.ts": `import { Column } from "./column"; import { Post } from "./post"; import { Colour, Shape } from "./index";
    export class User { @Column() name!: string; @Column() born!: Date; @Column() colour!: Colour; @Column() shape!: Shape; @Column() post!: Post; }`,
  "lib/post.ts":
    'import { Column } from "./column"; import { User } from "./user"; export class Post { @Column() author!: User; }',
};

const metadata = (fields) => [
  `import { User } from "../lib/user"; import { types } from "../lib/column";
  export const got = () => [Object.keys(new User()).length, types.name, types.born, types.colour, types.shape, types.post];`,
  [fields, "String", "Date", "String", "Object", "Post"],
];

function withLibrary(cases, files) {
  const folder = casesIn({ ...EVERYWHERE, ...cases }, { ...LIBRARY, ...ENTITIES, ...files });
  symlinkSync(folder.file("packages/linked"), folder.file("node_modules/linked"));
  return folder;
}

test("a package of ES modules follows its tsconfig.json, in a worker and in a thread", async () => {
  const options = {
    jsx: "react",
    jsxFactory: "tag",
    verbatimModuleSyntax: true,
    paths: { "@/*": ["../none/*", "../lib/*"] },
  };
  using folder = withLibrary(
    {
      standard: STANDARD,
      alias: ['import { view } from "@/view.js"; export const got = view;', "b"],
      effect: ['import { unused } from "@/effect"; export const got = () => globalThis.effect;', true],
    },
    {
      "package.json": MODULE,
      "tsconfig.json":
        '\ufeff{ // a comment\r\n "extends": "./config/base", "compilerOptions": { "fromTheFuture": 1, }, }',
      "config/base.json": tsconfig(options),
      "lib/view.tsx": "const tag = (name: string) => name; export const view = () => <b />;",
      "lib/effect.mts": "globalThis.effect = true; export const unused = 1;",
    },
  );
  assert.deepEqual(await answerOf(folder), folder.expected);
  assert.deepEqual(await answerOf(folder, { flags: [], command: "there" }), folder.expected);
});

test("a CommonJS package runs as CommonJS, with legacy decorators and their metadata", async () => {
  using folder = withLibrary(
    {
      metadata: metadata(0),
      ordered: ['globalThis.early = 1; import { early } from "../lib/early"; export const got = () => early;', 1],
      interop: ['import marked from "lib/marked.cjs"; export const got = () => marked();', 7],
    },
    {
      "package.json": "{}",
      "tsconfig.json": '{ "files": [], "references": [{ "path": "./tsconfig.app.json" }] }',
      "tsconfig.app.json": tsconfig({
        target: "es2020",
        baseUrl: ".",
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
      }),
      "lib/early.ts": "export const early = globalThis.early;",
      "lib/marked.cjs": "exports.__esModule = true; exports.default = () => 7;",
    },
  );
  assert.deepEqual(await answerOf(folder), folder.expected);
});

test("with no tsconfig.json and no type in package.json, top-level await and both kinds of decorator work", async () => {
  using folder = withLibrary(
    {
      metadata: metadata(5),
      standard: STANDARD,
      waits: ["const n = await Promise.resolve(1); export const got = () => n;", 1],
    },
    { "package.json": "{}" },
  );
  assert.deepEqual(await answerOf(folder), folder.expected);
});

test("a built app is not compiled, and its tsconfig.json is not read", async () => {
  using folder = project({
    "package.json": MODULE,
    "tsconfig.json": "{",
    "app.js": APP,
    "value.js": "export const value = () => 1;",
  });
  assert.equal(await answerOf(folder, { app: "app.js" }), 1);
  assert.equal(existsSync(folder.file("node_modules/.cache")), false);
});

test("a tsconfig.json that cannot be followed stops the start, and the message says why", async () => {
  const cases = [
    ['{\n  "compilerOptions": { "strict": true "jsx": "react" }\n}', /tsconfig\.json:2:\d+ is not valid: ',' expected/],
    ['{ "extends": "./gone.json" }', /tsconfig\.json is not valid: .*gone\.json/],
    ["{}", /decorator at .*app\.ts:1:13 needs "experimentalDecorators"/],
  ];
  for (const [text, expected] of cases) {
    using folder = project({ "tsconfig.json": text, "app.ts": "class A { f(@inject a) {} }" });
    const { code, stderr } = await launch("app.ts", ["--workers", "0"], { cwd: folder.path }).ended;
    assert.equal(code, 1);
    assert.match(stderr, expected);
  }
});

test("a CommonJS app may import a file by its URL", async () => {
  using folder = project({ "one.mjs": "export const one = 1;" });
  const app = `import { command, defineApp } from "respack";
    import { one } from "${pathToFileURL(folder.file("one.mjs"))}";
    export default defineApp({ commands: { one: command().run(() => one) } });`;
  folder.write("app.ts", app);
  assert.equal(await answerOf(folder, { command: "one" }), 1);
});

test("a linked tsconfig, an alias for types and an enum from another file mean what they do to tsc", async (t) => {
  using folder = project({
    "package.json": MODULE,
    "base.json": tsconfig({ experimentalDecorators: true, paths: { lib: ["./types/lib.d.ts"] } }),
    "packages/config/node.json": '{ "extends": "../../base.json" }',
    "tsconfig.json": '{ "extends": "config/node.json" }',
    "node_modules/lib/index.js": 'exports.hi = () => "hi";',
    "types/lib.d.ts": "export declare function hi(): string;",
    "roles.ts": 'export enum Role { User = "user", Guest = "guest" }',
    "required.ts": 'export const required: string = "required";',
    "app.ts": APP,
    "barrel.ts": 'export { B } from "./b";',
    "b.ts": "export type B = 1;",
    "value.ts": `import * as all from "./barrel"; import { linked } from "./linked.js"; class A { a?: 1 }
      export const value = () => ({ linked: linked(), keys: Object.keys({ ...new A(), ...all }) });`,
    "linked.ts": `import { createRequire } from "node:module"; import { hi } from "lib"; import { Role } from "./roles.js";
      const guest = Role.Guest;
      enum Public { User = Role.User, Guest = guest }
      let given = 0;
      function count(...args: unknown[]): void { given = args.length; }
      class Decorated { @count method() {} }
      export const linked = () => [given, hi(), Object.values(Public), createRequire(import.meta.url)("./required.ts").required];`,
  });
  symlinkSync(folder.file("packages/config"), folder.file("node_modules/config"));
  const { linked, keys } = await answerOf(folder);
  assert.deepEqual(linked, [3, "hi", ["user", "guest"], "required"]);

  await t.test("the cache notices a change to the tsconfig.json, and to a type that is exported again", async () => {
    assert.deepEqual(keys, ["a"]);
    folder.write("b.ts", "export const B = 1;");
    folder.write("tsconfig.json", tsconfig({ useDefineForClassFields: false }, { extends: "config/node.json" }));
    assert.deepEqual((await answerOf(folder)).keys, ["B"]);
  });
});

test("JavaScript in another encoding than UTF-8 is refused", async () => {
  const text = Buffer.from('export default "café";', "latin1");
  using folder = project({ "package.json": MODULE, "app.mjs": text, "app.js": 'import "./word.js";', "word.js": text });
  for (const app of ["app.mjs", "app.js"])
    assert.match((await launch(folder.file(app), ["--workers", "0"]).ended).stderr, /(app\.mjs|word\.js) is not UTF-8/);
});
