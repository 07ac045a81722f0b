// The clients that `respack generate go` writes.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { command } from "respack";
import { z } from "zod";
import { goClient } from "#dist/cli/generate/go-client";
import { certify } from "../support/certificates.js";
import { contractFor } from "../support/contracts.js";
import { build, complaints } from "../support/go.js";
import { allRuns } from "../support/properties.js";
import { samplesOf } from "../support/samples.js";
import { Program, project, ROOT, respack, run, served } from "../support/servers.js";

const [AWKWARD, APP] = ["awkward.ts", "for-go.mjs"].map((name) => join(ROOT, "test/fixtures", name));

async function projectFor(app) {
  const folder = project();
  // The folder api/ does not exist yet.
  assert.equal((await respack(["generate", "go", "--app", app, "--out", folder.file("api/api.go")])).code, 0);
  assert.equal(await complaints(folder, "api"), "");
  return folder;
}

async function linesOf(program, ...args) {
  const { stdout, stderr } = await run(program, args, { timeout: 60_000 });
  return (stdout + stderr).trim().split("\n");
}

test("the Python client's scenarios: awkward names, records, trees, errors, and streams in both directions", async () => {
  using folder = await projectFor(AWKWARD);
  await using server = await served(AWKWARD);
  const program = await build(
    folder,
    `c := must(api.Dial(ctx, url, api.Options{}))
    at := time.Unix(1767225600, 5e6)
    record := must(c.RecordsSame(ctx, api.RecordsSameRecord{AB: at, Class: api.RecordsSameRecordClassSayHi, Either: &api.RecordsSameRecordEither{String: to("x")}}))
    tree := must(c.TreesSame(ctx, api.TreesSameTree{Name: "a", Children: []api.TreesSameTree{{Name: "b"}}}))
    say(must(c.Add(ctx, 1, nil)), must(c.Import(ctx, "a", "b", []int64{1, 2})), must(c.List(ctx)), c.WeIrdName(ctx), record.AB.Equal(at), *record.Either.String, record.Maybe, tree.Children[0].Name)
    say(*must(c.Maybe(ctx, nil)), must(c.Maybe(ctx, new(*string))))
    var notFound *api.NotFoundError
    var general *api.Error
    err := failure(c.Find(ctx))
    say(errors.As(err, &notFound), notFound.Data.Id, errors.As(err, &general), err)
    say(errors.As(failure(c.Add(ctx, 1<<60, to[int64](1<<60))), &general), general.Code, general.MayHaveRun, general.Issues[0].Path, general.Issues[len(general.Issues)-1].Path)
    numbers := make([]int64, 5000)
    for i := range numbers { numbers[i] = int64(i) }
    sum := must(c.Sum(ctx))
    say(sum.Send(numbers...), must(sum.CloseAndRecv()))
    double := must(c.Double(ctx))
    for n := int64(1); n < 8; n = must(double.Recv()) { double.Send(n) }
    go func() { double.Send(numbers...); double.CloseSend() }()
    total := int64(0)
    for n, err := double.Recv(); err != io.EOF; n, err = double.Recv() { total += must(n, err) }
    invalid := must(c.Sum(ctx))
    endless := must(c.Range(ctx, 1e9))
    say(total, errors.As(invalid.Send(1<<60), &general), general.Code, must(endless.Recv()), endless.Close(), failure(c.Secret(ctx)))
    c.Close()
    say(failure(c.List(ctx)))`,
  );
  assert.deepEqual(await linesOf(program, server.url), [
    "11 a b 1,2 [a] <nil> true x <nil> b",
    "default <nil>",
    "true 4 true NOT_FOUND: no such thing",
    "true VALIDATION_ERROR false [a] [b]",
    "<nil> 12497500",
    "24995000 true VALIDATION_ERROR 0 <nil> PERMISSION_DENIED",
    "UNAVAILABLE: the client is closed",
  ]);
});

test("values, a login over TLS, metadata, deadlines and cancelling, and a reader slower than --cursor-timeout", async () => {
  using folder = await projectFor(APP);
  certify(folder, "server");
  await using server = await served(APP, [
    "--tls-cert",
    folder.file("server.pem"),
    "--tls-key",
    folder.file("server.key"),
    "--cursor-timeout",
    "1500ms",
  ]);
  const program = await build(
    folder,
    `roots := x509.NewCertPool()
    roots.AppendCertsFromPEM(must(os.ReadFile(os.Args[2])))
    options := api.Options{TLS: &tls.Config{RootCAs: roots}, Password: "wrong", Metadata: map[string]string{"a": "1"}, Timeout: 5 * time.Second}
    say(failure(api.Dial(ctx, url, options)), failure(api.Dial(ctx, url, api.Options{})) != nil)
    options.Password = "sesame"
    c := must(api.Dial(ctx, url, options))
    thing := api.Thing{Colour: api.ThingColourSkyBlue}
    say(must(c.Keys(ctx, thing)), must(c.Skip(ctx, nil, to[int64](2))), must(c.Context(ctx, api.WithMetadata("b", "é"))))
    thing.Note, thing.Sizes, thing.Pair.Item1, thing.More.Others = new(*string), new([]int64), 1<<62, map[string]string{"b": "c"}
    thing.Shapes = []api.Shape{{Box: &api.ShapeBox{Side: 2}}, {Circle: &api.ShapeCircle{Radius: 3}}}
    back := must(c.Same(ctx, thing))
    say(*back.Note == nil, *back.Sizes, back.Tags != nil, back.Colour, back.Pair, back.More, *back.Shapes[0].Box, back.Shapes[0].Circle, *back.Shapes[1].Circle)
    var short *api.ShortShortError
    var anyShort *api.ShortError
    say(errors.As(failure(c.Short(ctx)), &short), short.Data.Left, errors.As(failure(c.Dry(ctx)), &short), errors.As(failure(c.Dry(ctx)), &anyShort))
    ended := func(count int) { for len(must(c.Endings(ctx))) < count { time.Sleep(time.Millisecond) } }
    soon, stop := context.WithTimeout(ctx, 100*time.Millisecond)
    defer stop()
    say(errors.Is(c.Wait(soon), context.DeadlineExceeded))
    ended(1)
    leaving, leave := context.WithCancel(ctx)
    time.AfterFunc(100*time.Millisecond, leave)
    say(errors.Is(c.Wait(leaving), context.Canceled))
    ended(2)
    ticks := must(c.Ticks(ctx))
    time.Sleep(2 * time.Second)
    say(must(ticks.Recv()), must(ticks.Recv()), ticks.Close())
    ended(3)
    say(must(c.Endings(ctx)))`,
  );
  assert.deepEqual(await linesOf(program, server.url, folder.file("ca.pem")), [
    "PERMISSION_DENIED true",
    "[tags counts data colour shapes pair more] 14 ann 1 é true",
    "true [] true sky-blue { 4611686018427387904 <nil>} {0 map[b:c]} {box 2} <nil> {circle 3}",
    "true 2 false true",
    "true",
    "true",
    "1 2 <nil>",
    "[DEADLINE_EXCEEDED CANCELLED CANCELLED]",
  ]);
});

test("a Send that fails cancels the handler, and the stream gives that error from then on", async () => {
  using folder = await projectFor(APP);
  await using server = await served(APP);
  const program = await build(
    folder,
    `c := must(api.Dial(ctx, url, api.Options{Password: "sesame"}))
    good := api.UploadInput{Integer: to[int64](1)}
    for i, bad := range []api.UploadInput{{Integer: to[int64](-1)}, {Integer: to[int64](1), String: to("a")}} {
      upload := must(c.Upload(ctx))
      first, err := upload.Send(good), upload.Send(good, bad, good)
      say(first, err.(*api.Error).Code, err.(*api.Error).MayHaveRun, upload.Send(good) == err, upload.CloseSend() == err, failure(upload.CloseAndRecv()) == err)
      for len(must(c.Endings(ctx))) <= i { time.Sleep(time.Millisecond) }
    }
    whole := must(c.Upload(ctx))
    say(whole.Send(good, good), must(whole.CloseAndRecv()), must(c.Endings(ctx)))
    echo := must(c.Echo(ctx))
    waiting := make(chan error)
    go func() { waiting <- failure(echo.Recv()) }()
    err := echo.Send(-1)
    say(err.(*api.Error).Code, <-waiting == err, failure(echo.Recv()) == err)
    _, hasOneResult := any(echo).(interface{ CloseAndRecv() (int64, error) })
    say(hasOneResult)`,
  );
  assert.deepEqual(await linesOf(program, server.url), [
    "<nil> VALIDATION_ERROR true true true true",
    "<nil> VALIDATION_ERROR true true true true",
    "<nil> 2 [CANCELLED CANCELLED whole]",
    "VALIDATION_ERROR true true",
    "false",
  ]);
});

test("a union has the plain name, takes one member, and is read as the member that knows the most keys", async () => {
  using folder = await projectFor(APP);
  await using server = await served(APP);
  const program = await build(
    folder,
    `c := must(api.Dial(ctx, url, api.Options{Password: "sesame"}))
    var link api.LinkResult = must(c.Link(ctx, api.LinkTo{Object2: &api.LinkTo2{Url: "u", Id: 1}}))
    say(link.Object1, *link.Object2)
    say(*must(c.Link(ctx, api.LinkTo{Object1: &api.LinkTo1{Id: 2}})).Object1 == api.LinkResult1{Id: 2})
    err := failure(c.Link(ctx, api.LinkTo{Object1: &api.LinkTo1{}, Object2: &api.LinkTo2{}}))
    say(err, err.(*api.Error).MayHaveRun)
    say(failure(c.Huge(ctx)).(*api.Error).Code)`,
  );
  assert.deepEqual(await linesOf(program, server.url), [
    "<nil> {1 u}",
    "true",
    "VALIDATION_ERROR: a value cannot be sent: the union LinkTo has Object1 and Object2 set. Set only one member. false",
    "BAD_REPLY",
  ]);
});

test("no call of 200 goroutines fails in two reloads, whether the connections move or are drained", async () => {
  using folder = await projectFor(APP);
  const program = await build(
    folder,
    `c := must(api.Dial(ctx, url, api.Options{Connections: 2}))
    var pids sync.Map
    var group sync.WaitGroup
    going, stop := context.WithCancel(ctx)
    for g := int64(0); g < 200; g++ {
      group.Add(1)
      go func(n int64) {
        defer group.Done()
        for ; going.Err() == nil; n += 200 {
          reply := must(c.Pid(ctx, n))
          if reply.Item0 != n { panic("another call's reply") }
          if _, isKnown := pids.LoadOrStore(reply.Item1, true); !isKnown { say("worker") }
        }
      }(g)
    }
    io.ReadAll(os.Stdin)
    stop()
    group.Wait()`,
  );
  for (const env of [{}, { RESPACK_POOLED_SOCKETS: "0" }]) {
    await using server = await served(APP, [], { env });
    await using load = new Program(program, [server.url]);
    await load.line(/worker/);
    for (const count of [1, 2]) {
      const seen = load.line(/worker/);
      server.child.kill("SIGHUP");
      await Promise.all([server.logged(/^Reloaded/, count), seen]);
    }
    load.child.stdin.end();
    assert.deepEqual(await load.ended, { code: 0, signal: null, stdout: "worker\n".repeat(3), stderr: "" });
  }
});

test("any name from a schema gives Go that gofmt and go vet accept", async () => {
  const known =
    "type func ctx c Client Error error string any len Close Format - _ 1 é 日本 ` \" \\ a,b a_b aB Others Item0 '' \ufeff \ud800 */".split(
      " ",
    );
  const name = fc.oneof(fc.constantFrom(...known), fc.string({ maxLength: 6, unit: "binary" }));
  const { schema } = fc.letrec((tie) => ({
    schema: fc.oneof(
      { maxDepth: 3 },
      fc.oneof(
        fc.constantFrom(z.int(), z.date(), z.unknown(), z.null(), z.boolean(), z.json(), z.tuple([])),
        name.map((each) => z.literal(each)),
        fc.array(name, { minLength: 1, maxLength: 3 }).map((values) => z.enum(values)),
      ),
      fc.dictionary(name, tie("schema"), { maxKeys: 4 }).map((fields) => z.object(fields)),
      fc
        .tuple(tie("schema"), tie("schema"), fc.nat(6))
        .map(
          ([a, b, i]) =>
            [
              z.union([a, b]),
              z.tuple([a], b),
              z.array(a),
              a.optional(),
              a.nullable(),
              z.record(z.string(), a),
              z.object({ a }).catchall(b),
            ][i],
        ),
    ),
  }));
  const isWord = (text) => /^[^\s\p{C}.]+$/u.test(text) && text !== "__proto__";
  const word = name.filter(isWord);
  const commands = {};
  for (const [i, [id, a, b, first, second, about]] of fc
    .sample(fc.tuple(word, word, word, schema, schema, name), allRuns(300))
    .entries()) {
    const named = i % 3 === 0 ? second.meta({ id: `${known[i % 12]}${"_".repeat(i / 3)}` }) : second;
    const base = command()
      .describe(about)
      .arg(a, first)
      .rest(b === a ? `${b}2` : b, named)
      .errors({ [`E${i % 7}`]: i % 2 ? named : null });
    const isTaken =
      Object.keys(commands).some((other) => other.toUpperCase() === id.toUpperCase()) || /^(client|then)$/i.test(id);
    commands[isTaken ? `${id}.${i}` : id] = [
      base.returns(named),
      base.yields(first),
      base.receives(named).returns(first),
    ][i % 3].run(() => {});
  }
  using folder = project({ "api/api.go": goClient(await contractFor(commands)) });
  assert.equal((await complaints(folder, "api")).slice(0, 2000), "");
});

test("the manual's sample runs against the shop's inventory", async () => {
  using folder = await projectFor(join(ROOT, "examples/shop/inventory.ts"));
  const env = { SHOP_DIR: folder.path, SHOP_SECRET: "secret" };
  await using server = await served(join(ROOT, "examples/shop/inventory.ts"), [], { env });
  process.env.SHOP_SECRET = env.SHOP_SECRET;
  const token = await (await import("../../examples/shop/tokens.js")).sign({ name: "ann" });
  const { code } = samplesOf("docs/other-languages.md").find(({ language }) => language === "go");
  const program = await build(folder, `_, token := say, os.Args[2]\n${code.replaceAll("inventory.", "api.")}`);
  assert.deepEqual(
    await linesOf(program, server.url, token),
    [...code.matchAll(/Println.* \/\/ (.*)/g)].map(([, shown]) => shown),
  );
});
