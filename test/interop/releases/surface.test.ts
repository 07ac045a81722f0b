// That docs/surface.txt has only gained since each release. test/surface holds that file to the code.

import assert from "node:assert/strict";
import { test } from "node:test";
import { EARLIER, FIRST, projectOn, THIS, tsc } from "../../support/releases.js";

const PINO = "The log that the server gives is typed as all of pino's, besides the four released methods.";
const IDENTIFY = "`identify` gives a call a user of another type. Without that hook the types are the released ones.";
const PLUGINS = "Plugins add commands and context, and middleware may need what earlier middleware adds.";
const ARGS = "Middleware can be typed to need arguments. By default it needs none.";
const TYPED = "It also takes a channel that has a schema.";

/**
 * The released lines that have changed: each one's declaration, how it starts, and why. Such a line may only gain
 * tokens, and test/types/released.ts must use it as the releases allowed.
 */
const WIDENED = [
  ["AppHooks", "interface AppHooks<", IDENTIFY],
  ["AppHooks", "authorize?(", IDENTIFY],
  ["AppHooks", "authorizeChannel?(", IDENTIFY],
  ["AppHooks", "readonly log: Logger;", `prepare: ${PINO}`],
  ["AppHooks", "readonly log: Logger;", `startup: ${PINO}`],
  ["AppHooks", "pubsub?:", 'The option also takes "internal".'],
  ["AppMiddleware", "type AppMiddleware<", PLUGINS],
  ["AppMiddleware", "}", PLUGINS],
  ["CommandBuilder", "use<Added>(", ARGS],
  ["defineApp", "use?:", PLUGINS],
  ["defineApp", "} & Record<", PLUGINS],
  ["HandlerContext", "type HandlerContext<", "An offloaded handler has `ctx.error` too."],
  ["HookContext", "readonly publish:", TYPED],
  ["Middleware", "type Middleware<", ARGS],
  ["middleware", "function middleware<", ARGS],
  ["WorkerContext", "readonly publish:", TYPED],
  ["AppHooks", "state?():", "The hook may be async."],
  ["Client", "type Client<", "It also takes the type of a contract."],
  ["connect", "function connect<", "It also takes a contract."],
  ["ClientOptions", "connections?:", 'The option also takes "auto".'],
  ["defineApp", "function defineApp<", IDENTIFY],
  ["defineApp", "commands:", IDENTIFY],
  ["defineApp", "fallback?:", IDENTIFY],
  ["HookContext", "readonly log: Logger;", PINO],
  ["Provided", "user:", IDENTIFY],
  ["WorkerContext", "readonly log: Logger;", PINO],
];

/** The same for lines that were new in 0.2. test/types/released-later.ts must use them. */
const WIDENED_LATER = [
  ["OffloadedBuilder", "}", "An offloaded handler has `ctx.error` too."],
  ["PinoLogger", "type PinoLogger =", "A child's type has a name that a project's declarations can use."],
];

/** Each line with its place: the declaration that it is part of, or else its section. */
function entriesOf(listing) {
  let place = "";
  // A type that has gained a member at its front takes more lines than it did.
  return listing
    .replace(/^(type PinoLogger = \{)\n(.*)\n/m, "$1$2")
    .split("\n")
    .filter((line) => line !== "")
    .map((line) => {
      const declared = /^(?:interface|type|function|class|const|declare namespace) (\w+)/.exec(line)?.[1];
      place = line.startsWith("# ") ? line : (declared ?? place);
      // The last name in a list has no comma, and gets one when the list grows.
      return { place, line: line.trim().replace(/,$/, "") };
    });
}

/** The entries of one listing that the other lacks. A line that stands twice must be there twice. */
function without(entries, others) {
  const unmatched = [...others];
  return entries.filter(({ place, line }) => {
    const at = unmatched.findIndex((other) => other.place === place && other.line === line);
    if (at >= 0) unmatched.splice(at, 1);
    return at < 0;
  });
}

/** Whether the released line's tokens are all in the new line, in order. `User` may have become `Caller`, whose default it is. */
function onlyGained(released, now) {
  const tokensOf = (line) => line.replace(/NoInfer<Caller>/g, "NoInfer<User>").match(/\w+|\S/g);
  const wanted = tokensOf(released);
  for (const token of tokensOf(now)) if (token === wanted[0]) wanted.shift();
  return wanted.length === 0;
}

/** What is wrong with a listing, as the successor of a release's. */
function lossesIn(listing, release = FIRST) {
  const [released, now] = [release.read("docs/surface.txt"), listing].map(entriesOf);
  const gained = without(now, released);
  const excuses = [...WIDENED, ...(release === FIRST ? [] : WIDENED_LATER)];
  const losses = without(released, now).filter(({ place, line }) => {
    const excuse = excuses.findIndex(([name, start]) => name === place && line.startsWith(start));
    if (excuse < 0) return true;
    const [[, start]] = excuses.splice(excuse, 1);
    const successor = gained.findIndex(
      (entry) =>
        entry.place === place && entry.line.startsWith(start.replace(/;$/, "")) && onlyGained(line, entry.line),
    );
    if (successor >= 0) gained.splice(successor, 1);
    return successor < 0;
  });
  // A later release may have some of the changes already.
  const unused = release === FIRST ? excuses : [];
  return [...losses.map(({ line }) => line), ...unused.map(([name, start]) => `${name} has not changed: ${start}`)];
}

const LISTING = THIS.read("docs/surface.txt");

test("every released line is still listed, or has only gained for a stated reason", () => {
  for (const release of EARLIER) assert.deepEqual(lossesIn(LISTING, release), [], release.name);
});

test("a removed flag, a changed default, a narrowed type and a moved member are losses", () => {
  for (const [before, after, lost] of [
    ["respack serve --watch\n", "", "respack serve --watch"],
    ["--timeout TIME = 30s", "--timeout TIME = 10s", "respack serve --timeout TIME = 30s"],
    ['auth?: "optional" | "required";', 'auth?: "required";', 'auth?: "optional" | "required";'],
    ['connections?: number | "auto";', 'connections?: "auto";', "connections?: number;"],
    [/( +keepAlive\?: number;\n)(.*?\}\n\n.*?\n)/s, "$2$1", "keepAlive?: number;"],
  ])
    assert.deepEqual(lossesIn(LISTING.replace(before, after)), [lost]);
});

// A line can gain tokens and yet accept less, as with `&`, and a new line can be a required option. The compiler sees both.
for (const earlier of EARLIER) {
  for (const release of [earlier, THIS]) {
    test(`code that was written against the types of ${earlier.name} compiles with ${release.name}`, async () => {
      using folder = projectOn(release, {
        "released.ts": THIS.read("test/types/released.ts"),
        "later.ts": earlier === FIRST ? "" : THIS.read("test/types/released-later.ts"),
        "public-types.ts": earlier.read("test/types/public-types.ts"),
      });
      assert.equal(await tsc(folder, "--noEmit", "released.ts", "later.ts", "public-types.ts"), "");
    });
  }
}
