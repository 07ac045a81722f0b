// Runs the app's `ready` hook again and again, so that /readyz has an answer without waiting for it.

import { errorFields } from "../protocol/error-fields.js";
import { ErrorReply } from "../protocol/errors.js";
import { settleWithin } from "../server/runtime/deadlines.js";
import type { Runtime } from "../server/runtime/runtime.js";

const PAUSE_MS = 1000;
const TIMEOUT_MS = 2000;

export class Readiness {
  isReady = true;
  onChange: (() => void) | undefined = undefined;
  private timer: NodeJS.Timeout | undefined = undefined;
  private stopped = false;

  constructor(private readonly runtime: Runtime) {}

  /** Resolves once the hook has answered for the first time. */
  start(): Promise<void> {
    const { runtime } = this;
    if (runtime.app.ready === undefined) return Promise.resolve();
    const answer = (async () => runtime.app.ready?.(runtime.hookContext()))();
    return new Promise((resolve) =>
      settleWithin(TIMEOUT_MS, answer, (value, error) => {
        resolve();
        if (this.stopped) return;
        this.note(error === undefined && value !== false, error);
        this.timer = setTimeout(() => void this.start(), PAUSE_MS).unref();
      }),
    );
  }

  private note(isReady: boolean, error: unknown): void {
    if (isReady === this.isReady) return;
    const { runtime } = this;
    const { log } = runtime;
    this.isReady = isReady;
    if (isReady) log.info("The worker is ready again.");
    else if (error instanceof ErrorReply)
      log.warn(`The worker is not ready: the ready hook did not answer within ${TIMEOUT_MS} ms.`);
    else if (error === undefined) log.warn("The worker is not ready: the ready hook gave false.");
    else
      log.warn(
        { errorId: runtime.report(error, { hook: "ready" }), error: errorFields(error) },
        "The worker is not ready: the ready hook failed.",
      );
    this.onChange?.();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }
}
