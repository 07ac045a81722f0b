/**
 * Evaluates `return <expression>` with the given values in scope.
 * Gives undefined where the process disallows code generation, so every caller needs a way without it.
 */
export function generate<T>(expression: string, scope: Record<string, unknown> = {}): T | undefined {
  try {
    return new Function(...Object.keys(scope), `"use strict"; return ${expression};`)(...Object.values(scope));
  } catch (error) {
    if (error instanceof EvalError) return undefined;
    throw error;
  }
}
