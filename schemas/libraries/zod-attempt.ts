// One validation by zod 3 or 4, as the wrappers that are put around a schema's nodes see it.
// The wrappers stay on the app's schema. In a parse that the app starts itself they find no attempt, and only pass the call on.

/** The key under which zod's context carries the attempt from node to node. */
export const ATTEMPT: unique symbol = Symbol.for("respack.zod.attempt");

/** Once a list has more issues than this, its remaining rows are skipped. The list is wrong whatever they hold. */
export const ENOUGH_ISSUES = 100;

/** Thrown through a synchronous parse when a callback needs an asynchronous parse. */
export class NeedsAsync extends Error {}

export class Attempt {
  /** What the first of the app's callbacks to fail threw. */
  private failure: { error: unknown } | undefined = undefined;

  /**
   * Runs a node that calls the app's code, and gives `refused` in place of a failure. zod awaits its promises one after
   * another, and drops some, so a rejection that reached zod could go unhandled and end the worker.
   */
  shield<Result>(run: () => Result | Promise<Result>, refused: () => Result): Result | Promise<Result> {
    if (this.failure !== undefined) return refused();
    const note = (error: unknown): Result => {
      this.failure ??= { error };
      return refused();
    };
    try {
      const result = run();
      return result instanceof Promise ? result.catch(note) : result;
    } catch (error) {
      if (error instanceof NeedsAsync) throw error;
      return note(error);
    }
  }

  throwIfFailed(): void {
    if (this.failure !== undefined) throw this.failure.error;
  }
}

export const ignore = (): void => {};
