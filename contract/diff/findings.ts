// What comparing two schemas finds. The one that `sends` must fit the one that `takes`.

export interface Finding {
  /** `harmless` is a difference that loses nothing. */
  severity: "breaks" | "unknown" | "harmless";
  /** From the compared schemas to the place, such as `.lines[].sku`. */
  path: string;
  /** What differs, such as "the minimum". */
  what: string;
  /** How that is on each side. It is undefined where a side has none. */
  sends: string | undefined;
  takes: string | undefined;
}

export function finding(severity: Finding["severity"], what: string, sends: unknown, takes: unknown): Finding {
  const shown = (value: unknown): string | undefined => (value === undefined ? undefined : String(value));
  return { severity, path: "", what, sends: shown(sends), takes: shown(takes) };
}

export const under = (step: string, findings: Finding[]): Finding[] =>
  findings.map((each) => ({ ...each, path: step + each.path }));

export const fits = (findings: Finding[]): boolean => findings.every(({ severity }) => severity === "harmless");
