import assert from "node:assert/strict";
import { join } from "node:path";
import { after, test } from "node:test";
import { command, defineApp } from "respack";
import { z } from "zod";
import { certify } from "../support/certificates.js";
import { CLI, compiled, freePort, local, project, ROOT, respack, run } from "../support/servers.js";

const server = await local(compiled("test/fixtures/awkward.ts"));
after(() => server.close());

const remote = (args, options) => respack([...args, "--url", server.url], options);
const output = async (args, options) => {
  const { code, stdout, stderr } = await remote(args, options);
  assert.deepEqual([code, stderr], [0, ""]);
  return stdout;
};

test("call takes and prints JSON, and streams as JSON lines", async () => {
  assert.equal(await output(["call", "add", "1", "-2"]), "-1\n");
  assert.equal(
    await output(["call", "trees.same", '{"name":"\\u009b","children":[]}']),
    '{"name":"\\u009b","children":[]}\n',
  );
  assert.equal(await output(["call", "range", "3"]), "0\n1\n2\n");
  assert.equal(await output(["call", "double"], { input: "1\n2\n" }), "2\n4\n");
  assert.equal(await output(["call", "sum"], { input: "1\n".repeat(5000) }), "5000\n");
  assert.equal(await output(["call", "sum"], { input: Buffer.from("\ufeff1\r\n\r\n2", "utf16le") }), "3\n");
  assert.equal(await output(["call", "secret"], { env: { RESPACK_PASSWORD: "sesame" } }), "true\n");
  const piped = await run("sh", [
    "-c",
    `"$0" "$1" call range 1000000000 --url "$2" | head -2`,
    process.execPath,
    CLI,
    server.url,
  ]);
  assert.deepEqual([piped.stdout, piped.stderr], ["0\n1\n", ""]);
});

test("call reads an argument from a file or from standard input, and a word that names no file stays a word", async () => {
  await using echo = await local({
    echo: command()
      .arg("value", z.unknown())
      .run(({ value }) => value),
  });
  using folder = project({
    "a.json": Buffer.from('\ufeff{"é":\r\n[1]}\r\n', "utf16le"),
    note: "two\nlines",
    raw: Buffer.from([0x89, 0xc0]),
  });
  const call = async (word, input = "") => {
    const { code, stdout, stderr } = await respack(["call", "echo", word, "--url", echo.url], {
      cwd: folder.path,
      input,
    });
    return `${code} ${stdout}${stderr}`.trim();
  };
  assert.deepEqual(
    [await call("@a.json"), await call("@note"), await call("-", "[1, 2]\n")],
    ['0 {"é":[1]}', '0 "two\\nlines"', "0 [1,2]"],
  );
  assert.match(await call("@ann"), /^0 "@ann"\nThere is no file ann/);
  assert.match(await call("-"), /^0 "-"\nNothing was piped in/);
  assert.match(await call("@b.json"), /^1 .*b\.json cannot be read/);
  assert.match(await call("@raw"), /^1 .*raw is not text/);
});

test("the advice for a server that expects a PROXY header is to call through the proxy", async () => {
  await using behind = await local({}, { proxyProtocol: ["127.0.0.1"] });
  assert.match(
    (await respack(["call", "one", "--url", behind.url])).stderr,
    /PROXY header.* Pass the proxy's address in --url\.\n$/,
  );
});

test("an error goes to standard error, with a non-zero exit", async () => {
  const cases = [
    [remote(["call", "find"]), /^NOT_FOUND: no such thing {"id":4}\n$/],
    [remote(["call", "add", "x"]), /^VALIDATION_ERROR: a: /],
    [remote(["call", "sum"], { input: '1\n"x"\n' }), /^VALIDATION_ERROR: input/],
    [remote(["call", "sum"], { input: "1\n// note\n" }), /^Value 2 of the input is not JSON/],
    [remote(["call", "secret"]), /^PERMISSION_DENIED: .* --password/],
    [remote(["call", "add", "--password", "wrong"]), /refused the login/],
    [
      respack(["call", "add", "--url", `redis://127.0.0.1:${await freePort()}`]),
      /cannot be reached .*Check that the server runs/,
    ],
    [remote(["generate", "cobol"]), /Name the language/],
  ];
  for (const [ended, expected] of cases) {
    const { code, stdout, stderr } = await ended;
    assert.deepEqual([code, stdout], [1, ""]);
    assert.match(stderr, expected);
  }
});

test("describe lists what the caller may use, with control characters escaped", async () => {
  const text = await output(["describe"]);
  assert.match(text, /^add\(a: number, b\?: number\): number\n.*\\u001b\[2J\n/s);
  assert.match(text, /^range\(n: number\): stream of number$/m);
  assert.match(text, /^maybe\(.*\): string \| null$/m);
  assert.doesNotMatch(text, /secret/);
  assert.match(await output(["describe", "TREES"]), /^trees\.same\(/);
  assert.equal(
    JSON.parse(await output(["describe", "secret", "--json", "--password", "sesame"])).commands[0].requiresAuth,
    true,
  );
});

test("a mistake about TLS or the login gets advice that fits, and no empty client is written", async () => {
  using folder = project({ "client.ts": "good" });
  certify(folder, "server");
  const who = command()
    .rest("more", z.string().nullable())
    .run((_, ctx) => ctx.user);
  const app = defineApp({ auth: "required", authenticate: ({ username }) => username, commands: { who } });
  await using secure = await local(app, { tlsCert: folder.file("server.pem"), tlsKey: folder.file("server.key") });
  const trusted = `--url ${secure.url} --tls-ca ca.pem`;
  for (const [line, status, expected] of [
    [`call who --url ${secure.url}`, 1, /certificate.* --tls-ca/],
    [`call who --url ${secure.url.replace("rediss", "redis")}`, 1, /\)\. Check --url: a server with TLS needs rediss/],
    [`call who --url ${server.url.replace("redis", "rediss")}`, 1, /one without redis:/],
    [`generate typescript --out client.ts ${trusted}`, 1, /no typed command .* --password/],
    [`call who ${trusted} --username ann --password x`, 0, /^"ann"\n$/],
    [`describe ${trusted} --password x`, 0, /^who\(\.\.\.more: Array<string \| null>\)/],
  ]) {
    const { code, stdout, stderr } = await respack(line.split(" "), { cwd: folder.path });
    assert.match(stdout + stderr, expected);
    assert.equal(code, status, line);
  }
  assert.equal(folder.read("client.ts"), "good");
});

test("the repl keeps one connection, takes JSON as typed, and goes on after an error", async () => {
  const input =
    'add 1 2\nnothing\nAUTH sesame\nsecret\ntrees.same {"name": "a b", "children": []}\nsum\n1\n2\n\nsum extra\nadd 5 5\n\n.help list\n.exit\nadd 1\n';
  const { stdout, stderr } = await remote(["repl"], { input });
  assert.deepEqual(
    [stdout, stderr],
    [
      '3\n"OK"\ntrue\n{"name":"a b","children":[]}\n3\nlist(): string[]\n',
      "INVALID_COMMAND: nothing\nNUM_ARG_MISMATCH: sum() takes 0 arguments, but got 1\n",
    ],
  );
});

test("a generated TypeScript client type-checks and runs", async () => {
  using folder = project({
    "package.json": '{ "type": "module" }',
    "main.ts": `import { close, isRpcError } from "respack/client";
      import { connect } from "./api.js";
      const client = await connect("${server.url}");
      const tree: string = (await client.trees.same({ name: "a", children: [{ name: "b", children: [] }] })).children[0].name;
      const at: Date = (await client.records.same({ "a-b": new Date(5), class: "b", data: new Uint8Array(1), either: null }))["a-b"];
      const error = await client.find().catch((thrown: unknown) => thrown);
      const items: number[] = [];
      for await (const n of client.double([1, 2])) items.push(n);
      console.log(await client.add(1), await client.import("a", "b", 1, 2), tree, at.getTime(), isRpcError(error, client.find, "NOT_FOUND") && error.data.id, items.join());
      // @ts-expect-error
      await client.add("1").catch(() => {});
      await close(client);`,
  });
  const generated = await remote(["generate", "typescript", "--out", folder.file("api.ts")]);
  assert.deepEqual([generated.code, generated.stdout], [0, ""]);
  assert.match(generated.stderr, /have no \.returns\(\).*\bfind\b/s);
  const flags =
    "--strict --module nodenext --target es2022 --lib es2023,esnext.disposable --types node --skipLibCheck main.ts".split(
      " ",
    );
  const compiled = await run(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc"), ...flags], {
    cwd: folder.path,
  });
  assert.equal(compiled.stdout, "");
  assert.equal((await run(process.execPath, ["main.js"], { cwd: folder.path })).stdout, "11 a b 1,2 b 5 4 2,4\n");
});
