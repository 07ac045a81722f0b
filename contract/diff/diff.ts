// Lists what has changed between two contracts, and what each change means for callers.

import type { Contract } from "../../protocol/contract/contract.js";
import type { CommandDescription } from "../../protocol/description.js";
import { wireName } from "../../protocol/resp/request.js";
import { statusOf } from "../../protocol/statuses.js";
import { Branches } from "./branches.js";
import { type Finding, finding, under } from "./findings.js";
import { uncheckedIn } from "./gaps.js";
import { Subset } from "./subset.js";

export interface Change {
  /**
   * `breaking`: an old caller would break against the new server. `unknown`: it has changed, and might. `unchecked`: the diff cannot
   * see all of it, so it may have changed. `safe`: old callers go on working.
   */
  verdict: "breaking" | "unknown" | "unchecked" | "safe";
  command: string;
  path: string;
  message: string;
  /** Whether a caller of the new contract could break against an old server. */
  serversFirst: boolean;
}

export const ARGUMENT_NAME = "the name that HTTP callers use";

/** A finding with how things are for the caller and for the server, whichever of them sends. */
type Mismatch = Omit<Finding, "sends" | "takes"> & { caller: string | undefined; server: string | undefined };

const sent = (findings: Finding[]): Mismatch[] =>
  findings.map(({ sends, takes, ...rest }) => ({ ...rest, caller: sends, server: takes }));
const received = (findings: Finding[]): Mismatch[] =>
  findings.map(({ sends, takes, ...rest }) => ({ ...rest, caller: takes, server: sends }));

/** What goes wrong when the callers of one contract call the server of another. */
class Meeting {
  private readonly inputs: Subset;
  private readonly results: Subset;

  constructor(
    private readonly callers: Contract,
    private readonly server: Contract,
  ) {
    const [calling, serving] = [new Branches(callers), new Branches(server)];
    this.inputs = new Subset(calling, serving, "input");
    this.results = new Subset(serving, calling, "output");
  }

  mismatches(known: CommandDescription | undefined, served: CommandDescription | undefined): Mismatch[] {
    if (known === undefined) return [];
    if (served === undefined) return sent([finding("breaks", "the command", "", undefined)]);
    const [wanted, given] = [known.yields ?? known.returns ?? {}, served.yields ?? served.returns ?? {}];
    const isSameKind = Boolean(known.yields) === Boolean(served.yields);
    return [
      ...sent([...compareTraits(known, served), ...this.compareArguments(known, served)]),
      ...sent(
        known.receives && served.receives
          ? under("input", this.inputs.compareValues(known.receives, served.receives))
          : [],
      ),
      ...received(isSameKind ? under(known.yields ? "item" : "result", this.results.compareValues(given, wanted)) : []),
      ...Object.keys(served.errors).flatMap((code) => received(under(code, this.compareErrors(code, known, served)))),
    ];
  }

  private compareErrors(code: string, known: CommandDescription, served: CommandDescription): Finding[] {
    // A caller has to be ready for any code, declared or not.
    if (!Object.hasOwn(known.errors, code)) return [finding("harmless", "the error", "", undefined)];
    const [wanted, given] = [known.errors[code], served.errors[code]];
    const [expected, status] = [statusOf(code, this.callers.statuses), statusOf(code, this.server.statuses)];
    const findings = expected === status ? [] : [finding("breaks", "the HTTP status", status, expected)];
    if (wanted && given) return [...findings, ...this.results.compareValues(given, wanted)];
    return wanted === given
      ? findings
      : [
          ...findings,
          finding(wanted ? "breaks" : "harmless", "the data", given ? "" : undefined, wanted ? "" : undefined),
        ];
  }

  private compareArguments(
    { arguments: own }: CommandDescription,
    { arguments: taken }: CommandDescription,
  ): Finding[] {
    const at = (list: typeof own, i: number): (typeof own)[number] | undefined =>
      list[i] ?? (list.at(-1)?.rest ? list.at(-1) : undefined);
    const stateOf = (argument: ReturnType<typeof at>): string | undefined =>
      argument && (argument.rest ? "any number of values" : argument.optional ? "optional" : "required");
    return Array.from({ length: Math.max(own.length, taken.length) }, (_, i) => {
      const [mine, theirs] = [at(own, i), at(taken, i)];
      const [state, wanted] = [stateOf(mine), stateOf(theirs)];
      const name = (own[i] ?? taken[i]).name;
      const breaks =
        theirs === undefined ||
        (wanted === "required" && state !== wanted) ||
        (mine !== undefined && mine.rest !== theirs.rest);
      const findings = state === wanted ? [] : [finding(breaks ? "breaks" : "harmless", "the argument", state, wanted)];
      if (mine === undefined || theirs === undefined) return under(name, findings);
      if (mine.name !== theirs.name) {
        const place = taken.findIndex((each) => each.name === mine.name);
        // Callers of the gateway may pass arguments by name.
        const moved =
          place < 0
            ? finding("breaks", ARGUMENT_NAME, mine.name, theirs.name)
            : finding("breaks", "the argument's position", i + 1, place + 1);
        findings.push(moved);
      }
      // Whether a last argument may be left out has been compared above.
      const [sends, takes] = [mine, theirs].map(({ schema, optional, rest }) =>
        (mine.optional && !mine.rest) || (optional && !rest) ? { ...schema, "x-optional": true } : schema,
      );
      return under(name, [...findings, ...this.inputs.compareValues(sends, takes)]);
    }).flat();
  }
}

function compareTraits(known: CommandDescription, served: CommandDescription): Finding[] {
  const kindOf = ({ yields, receives }: CommandDescription): string =>
    `${yields ? "a stream" : "a call with one result"}${receives ? " that receives a stream" : ""}`;
  const resumeOf = ({ resume }: CommandDescription): string | undefined =>
    resume && `by argument ${resume.argument + 1} and ${resume.field ?? "the item"}`;
  const traits: [breaks: boolean | undefined, what: string, known: unknown, served: unknown][] = [
    [kindOf(known) !== kindOf(served), "the command", kindOf(known), kindOf(served)],
    [served.requiresAuth && !known.requiresAuth, "a login", "not needed", "needed"],
    [known.idempotent && !served.idempotent, "the command", "idempotent", "not idempotent"],
    [known.keepsKeys && !served.keepsKeys, "an idempotency key", "kept", "refused"],
    [known.resume && resumeOf(known) !== resumeOf(served), "resuming", resumeOf(known), resumeOf(served)],
    [known.eventSource && !served.eventSource, "reading it with EventSource", "allowed", "not allowed"],
  ];
  return traits.filter(([breaks]) => breaks).map(([, ...rest]) => finding("breaks", ...rest));
}

function sentence(what: string, before: string | undefined, after: string | undefined): string {
  // The values of such code are digests, which would tell a reader nothing.
  if (what.startsWith("the code that"))
    return `${what} ${before && after ? "has changed" : after ? "is new" : "is gone"}`;
  if (before === undefined) return `${what} is new${after ? `, and is ${after}` : ""}`;
  return after === undefined ? `${what} is gone` : `${what} was ${before}, and is now ${after}`;
}

const VERDICTS: Record<Finding["severity"], Change["verdict"]> = {
  breaks: "breaking",
  unknown: "unknown",
  harmless: "safe",
};
const ORDER: Change["verdict"][] = ["breaking", "unknown", "unchecked", "safe"];

export function diff(before: Contract, after: Contract): Change[] {
  const [oldCallers, newCallers] = [new Meeting(before, after), new Meeting(after, before)];
  const [old, current] = [before, after].map(
    ({ commands }) => new Map(commands.map((command) => [wireName(command.name), command])),
  );
  const changes = new Map<string, Change>();
  const note = (change: Change): void => {
    const key = JSON.stringify([change.command, change.path, change.message]);
    const first = changes.get(key) ?? change;
    changes.set(key, { ...first, serversFirst: first.serversFirst || change.serversFirst });
  };
  for (const key of new Set([...old.keys(), ...current.keys()])) {
    const command = (old.get(key) ?? current.get(key))?.name as string;
    const forward = oldCallers.mismatches(old.get(key), current.get(key));
    for (const { severity, path, what, caller, server } of forward)
      note({
        verdict: VERDICTS[severity],
        command,
        path,
        message: sentence(what, caller, server),
        serversFirst: false,
      });
    for (const { severity, path, what, caller, server } of newCallers.mismatches(current.get(key), old.get(key))) {
      // The same change, seen from the other side, must not be listed again as safe.
      const twin = forward.find((each) => each.severity !== "harmless" && each.path === path && each.what === what);
      const message = twin ? sentence(what, twin.caller, twin.server) : sentence(what, server, caller);
      note({ verdict: "safe", command, path, message, serversFirst: severity !== "harmless" });
    }
  }
  const placeOf = ({ command, path }: Pick<Change, "command" | "path">): string => `${wireName(command)} ${path}`;
  const failing = new Set([...changes.values()].filter(({ verdict }) => verdict !== "safe").map(placeOf));
  for (const { command, path, message } of uncheckedIn(after))
    if (old.has(wireName(command)) && !failing.has(placeOf({ command, path })))
      note({ verdict: "unchecked", command, path, message, serversFirst: false });
  return [...changes.values()].sort((a, b) => ORDER.indexOf(a.verdict) - ORDER.indexOf(b.verdict));
}
