// One offloaded call, as it crosses to a thread and back.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import { Writer } from "../../protocol/bytes/writer.js";
import { type ErrorFields, errorFields } from "../../protocol/error-fields.js";
import { ErrorReply, errorReply, LimitError } from "../../protocol/errors.js";
import { type ChildCall, isFailedDependency, SERVED_CALL, type ServedCall } from "../../protocol/parent.js";
import { Request } from "../../protocol/resp/request.js";
import type { TraceContext } from "../../protocol/rpc.js";
import { declaredError } from "../../server/call/context.js";
import type { ThreadContext } from "../../server/define/context.js";
import type { TypedRoute } from "../../server/routes/typed.js";
import { asAppError } from "../../server/runtime/errors.js";
import type { Settings } from "../../server/settings/settings.js";
import type { JsonMode } from "../../server/validation/json-arguments.js";
import type { Sources } from "../loading/load-app.js";

export interface Task {
  ctx: Omit<ThreadContext, "meta">;
  bytes: Uint8Array;
  spans: number[];
  firstArgument: number;
  json: JsonMode;
  listsIssues: boolean;
  valueBudget: number;
  trace: TraceContext | undefined;
}

// An Error loses its code on the way between threads, so what the caller may see travels as a finished line.
export type TaskResult = { reply: Uint8Array } | { line: string } | { error: ErrorFields; dependency?: string };

export interface ThreadData {
  path: string;
  sources: Sources;
  settings: Settings;
}

export type LoadResult = { hasResources: boolean } | { error: ErrorFields };

/** What the hooks of `.offload(hook)` have given in this thread. Commands that share a hook share its resources. */
export class ThreadResources {
  private readonly byHook: Map<unknown, unknown> = new Map();

  /** Runs each hook once, and says whether there were any. */
  async load(routes: readonly TypedRoute[]): Promise<boolean> {
    for (const { threadStartup } of routes.map(({ spec }) => spec))
      if (threadStartup !== undefined && !this.byHook.has(threadStartup))
        this.byHook.set(threadStartup, await threadStartup());
    return this.byHook.size > 0;
  }

  contextFor({ spec, meta }: TypedRoute, ctx: Task["ctx"], served: ServedCall): object {
    const resources = spec.threadStartup && { resources: this.byHook.get(spec.threadStartup) };
    return { ...ctx, meta, ...(spec.errors && { error: declaredError }), ...resources, [SERVED_CALL]: served };
  }
}

/** Stands in a thread for the worker's call, as the parent of the calls that the handler makes. */
export class ThreadCall implements ServedCall {
  private readonly children: Set<ChildCall> = new Set();
  private abortedBy: string | undefined = undefined;

  constructor(
    readonly traceContext: TraceContext | undefined,
    readonly epochDeadline: number | undefined,
  ) {}

  addChild(child: ChildCall): void {
    if (this.abortedBy === undefined) this.children.add(child);
    else child.parentAborted(this.abortedBy);
  }

  removeChild(child: ChildCall): void {
    this.children.delete(child);
  }

  abort(code: string): void {
    this.abortedBy = code;
    for (const child of this.children) child.parentAborted(code);
  }
}

/** Decodes, validates, runs and encodes. It never rejects. */
export async function runTask(
  route: TypedRoute,
  task: Task,
  served: ServedCall,
  resources: ThreadResources,
  maxReply: number,
): Promise<TaskResult> {
  const request = Object.assign(new Request(), {
    bytes: asBuffer(task.bytes),
    spans: task.spans,
    count: task.spans.length / 2,
  });
  try {
    const { firstArgument, json, listsIssues, valueBudget } = task;
    const call = { firstArgument, json, listsIssues, valueBudget, valueCount: 0, done: false };
    const result = await route.runBare(call, request, resources.contextFor(route, task.ctx, served));
    const writer = new Writer();
    try {
      route.results.write(writer, result, json);
    } catch (error) {
      throw error instanceof LimitError ? errorReply.replyTooLarge(maxReply) : error;
    }
    return { reply: writer.take() };
  } catch (thrown) {
    const error = asAppError(thrown, maxReply);
    if (error instanceof ErrorReply) return { line: error.line };
    return { error: errorFields(error), dependency: isFailedDependency(error) ? error.command : undefined };
  }
}
