import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { project, ROOT, run } from "../support/servers.js";

const tsc = (args, cwd) => run(process.execPath, [join(ROOT, "node_modules/typescript/bin/tsc"), ...args], { cwd });

test("the public types accept what is right and refuse what is wrong", async () => {
  const { code, stdout } = await tsc(["-p", "test/types"], ROOT);
  assert.deepEqual([stdout, code], ["", 0]);
});

function appOf(count) {
  const each = (line) => Array.from({ length: count }, (_, i) => line(i)).join("\n");
  return `import { command, defineApp } from "respack"; import { connect } from "respack/client"; import { z } from "zod";
    ${each((i) => `const c${i} = command<{ user: { name: string } }>().requireAuth().arg("a${i}", z.object({ k${i}: z.int() })).arg("b", z.string().optional()).returns(z.object({ r${i}: z.string() })).run((args, ctx) => ({ r${i}: ctx.user.name + args.a${i}.k${i} }));`)}
    const app = defineApp({ authenticate: ({ password }) => ({ name: password }), commands: { ${each((i) => `c${i},`)} } });
    const client = await connect<typeof app>("");
    ${each((i) => `(await client.c${i}({ k${i}: 1 })).r${i}.length;`)}`;
}

test("the work of type-checking grows in step with the number of commands", async (t) => {
  using folder = project({ "100.mts": appOf(100), "500.mts": appOf(500) });
  const flags =
    "--noEmit --strict --module nodenext --target es2022 --types node --skipLibCheck --singleThreaded --extendedDiagnostics".split(
      " ",
    );
  const counts = [];
  for (const file of ["100.mts", "500.mts"]) {
    const { code, stdout } = await tsc([...flags, file], folder.path);
    assert.equal(code, 0, stdout);
    counts.push(Number(/Instantiations: +(\d+)/.exec(stdout)[1]));
    t.diagnostic(`${file}: ${/Check time:.*/.exec(stdout)}`);
  }
  assert.ok(counts[1] / counts[0] < 5.5, String(counts));
});

test("a project without respack's own dependencies can emit declarations for what it exports", async () => {
  using folder = project({
    "shared.mts": `import { channel, type Context, command, implement, middleware, plugin, transactional } from "respack";
      import { idempotency, sqliteStore } from "respack/idempotency"; import { z } from "zod";
      export const logged = middleware()((ctx, next) => next({ log: ctx.log.child({}), send: ctx.publish }));
      export const base = command().errors({ NO: null, SHORT: z.int() }).use(logged);
      export const copy = ({ log, ...rest }: Context) => rest;
      export const news = channel("news", z.string());
      export const wrapper = transactional((_, run) => run({ tx: 1 }));
      export const keys = idempotency({ store: () => sqliteStore({ exec() {}, prepare() {} }) });
      export const all = plugin({ name: "all", use: [logged], commands: { one: base.run(() => 1) }, hooks: { startup: () => ({ n: 1 }), identify: (_, ctx) => ctx.resources.n } });
      export const contract = { find: command().arg("id", z.int()).returns(z.string()).errors({ NO: null }) };
      export const commands = implement(contract, { find: ({ id }) => String(id) });`,
  });
  const flags = "--declaration --noEmit --strict --module nodenext --target es2022 --types node --skipLibCheck";
  assert.equal((await tsc([...flags.split(" "), "shared.mts"], folder.path)).stdout, "");
});
