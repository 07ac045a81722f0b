// Dates and bytes in JSON, for a schema that does not say where it wants them, as z.custom does not.

import { andThen } from "../../protocol/maybe-async.js";
import { allIn, mayBe, type Outline } from "../outline.js";
import { type Issue, pathOf, type Validate, type Verdict } from "../standard.js";
import { bytesOf, dateOf } from "./wire-forms.js";

// A validator that stops at its first issue needs a round for each value that it is shown anew.
const MOST_ROUNDS = 8;

/** Whether only the app's own code can say that a string should be a date or bytes. */
export function needsGuessing(root: Outline): boolean {
  const isJudged = (outline: Outline, kind: Outline["kind"]): boolean =>
    outline.kind === "link" && outline.hasCallback === true && mayBe(outline, kind);
  return allIn(root).some(
    (outline) =>
      outline.kind === "opaque" ||
      isJudged(outline, "any") ||
      (outline.kind === "union" &&
        mayBe(outline, "date", "bytes") &&
        outline.members.some((member) => isJudged(member, "string"))),
  );
}

/** Where the schema refuses a string, tries the date or the bytes that the string could stand for. */
export function validateGuessing(
  value: unknown,
  validate: Validate,
  rounds: number = MOST_ROUNDS,
): Verdict | Promise<Verdict> {
  return andThen(validate(value), (verdict) => {
    if (verdict.issues === undefined || rounds === 0) return verdict;
    const root = { value };
    const revived = Array.from(verdict.issues).filter((issue) => reviveAt(root, issue));
    if (revived.length === 0) return verdict;
    return andThen(validateGuessing(root.value, validate, rounds - 1), (again) => {
      if (again.issues === undefined) return again;
      // A complaint about a value that was changed for nothing would speak of something that the caller never sent.
      const changed = new Set(revived.map((issue) => JSON.stringify(pathOf(issue))));
      const first = JSON.stringify(pathOf(again.issues[0]));
      return changed.has(first)
        ? { issues: revived.filter((issue) => JSON.stringify(pathOf(issue)) === first) }
        : again;
    });
  });
}

function reviveAt(root: object, issue: Issue): boolean {
  let holder: unknown = { root };
  let key: string | number = "root";
  for (const step of ["value", ...pathOf(issue)]) {
    holder = (holder as Record<string, unknown>)[key];
    key = step;
    if (typeof holder !== "object" || holder === null || !Object.hasOwn(holder, key)) return false;
  }
  const text = (holder as Record<string, unknown>)[key];
  const value = typeof text === "string" ? (dateOf(text) ?? bytesOf(text)) : undefined;
  return value !== undefined && Reflect.defineProperty(holder as object, key, { value });
}
