// Tells the `onError` hooks of unexpected errors. Nothing that a hook does can harm the call or the other hooks.

import { errorFields, errorFrom } from "../../protocol/error-fields.js";
import { isError } from "../../protocol/kinds.js";
import type { ServedApp } from "../define/app.js";
import type { AppHooks, ErrorInfo } from "../define/hooks.js";
import type { Logger } from "../define/log.js";

function asError(thrown: unknown): Error {
  if (isError(thrown)) return thrown;
  const fields = errorFields(thrown);
  const error = fields.stack === undefined ? new Error(fields.message) : errorFrom(fields);
  return Object.assign(error, { cause: thrown });
}

export class Reporters {
  private readonly listening: { owner: string; hooks: AppHooks }[];
  private readonly pending: Set<Promise<void>> = new Set();

  constructor(
    app: ServedApp,
    private readonly log: Logger,
  ) {
    this.listening = app.lifecycles.filter(({ hooks }) => hooks.onError !== undefined);
  }

  get exist(): boolean {
    return this.listening.length > 0;
  }

  tell(thrown: unknown, info: ErrorInfo): void {
    if (!this.exist) return;
    const error = asError(thrown);
    for (const { owner, hooks } of this.listening) {
      const report: Promise<void> = (async () => hooks.onError?.(error, { ...info }))()
        .catch((fault: unknown) => this.log.warn({ error: errorFields(fault) }, `The onError hook of ${owner} failed.`))
        .then(() => void this.pending.delete(report));
      this.pending.add(report);
    }
  }

  /** Resolves once the hooks have finished with the errors that they have been told of so far. */
  async settled(): Promise<void> {
    await Promise.all(this.pending);
  }
}
