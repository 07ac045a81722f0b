// A worker on a virtual clock. The real scheduler decides, and calls only pretend to take time.

import { Fifo } from "#dist/protocol/collections/fifo";
import { Scheduler, Semaphore } from "#dist/server/overload/scheduler";

/** The times at which independent callers call, `perSecond` on average. */
export function arrivalTimes(random, perSecond, fromMs, toMs) {
  const times = [];
  for (let at = fromMs; ; times.push(at)) {
    at -= (Math.log(1 - random()) * 1000) / perSecond;
    if (at >= toMs) return times;
  }
}

/** A pool inside the app, which the server cannot see. It gives the time at which a task that comes now will end. */
export function poolOf(size, taskMs) {
  const freeAt = Array(size).fill(0);
  return (now) => {
    const first = freeAt.indexOf(Math.min(...freeAt));
    freeAt[first] = Math.max(freeAt[first], now) + taskMs();
    return freeAt[first];
  };
}

const UNLIMITED = new Semaphore();

class SimulatedCall {
  timeout = 0;
  cpuMs = 0.02;
  laterCpuMs = 0.02;
  semaphore = UNLIMITED;
  ordered = false;
}

class SimulatedWorker {
  now = 0;
  idle = 0;
  turnAt = undefined;
  /** When the present pass of the event loop began, and how long the pass before took. */
  pass = { at: 0, lastMs: 0 };
  /** The handlers that wait, the soonest to resume last. */
  waiting = [];
  deadlines = new Fifo();
  pacedTurns = 0;

  constructor(maxLag, jobMs) {
    this.jobMs = jobMs;
    this.scheduler = new Scheduler(this, maxLag, {
      requestTurn: (ms) => {
        this.turnAt = this.now + ms;
        if (ms > 0) this.pacedTurns++;
      },
      keep: (call, ticket) => Object.assign(call, { ticket }),
      release: (call, step) => (step === "start" ? this.start(call) : this.answer(call, "expired")),
      shed: (call) => this.answer(call, "refused"),
    });
  }

  readClock = () => this.now;
  idleMs = () => this.idle;
  lagMs = () => Math.max(this.pass.lastMs, this.now - this.pass.at);

  read(call) {
    call.caller = { timeout: call.timeout, deadline: call.timeout ? this.now + call.timeout : Infinity };
    if (call.timeout) this.deadlines.push(call);
    const step = this.scheduler.decide(call, "socket");
    if (step === "start") this.start(call);
    else this.scheduler.enqueue(call, step);
  }

  start(call) {
    call.startedAt = this.now;
    this.now += call.cpuMs;
    this.scheduler.ran(call.cpuMs);
    if (call.resumesAt === undefined) return this.answer(call, "ok");
    this.scheduler.handlerStarted(call);
    const at = call.resumesAt(this.now);
    const place = this.waiting.findLastIndex((other) => other.at > at);
    this.waiting.splice(place + 1, 0, { at, call });
  }

  answer(call, outcome) {
    call.tookMs ??= this.now - call.at;
    call.outcome ??= outcome === "ok" && call.timeout && call.tookMs > call.timeout ? "late" : outcome;
  }

  runTimers() {
    const { now } = this;
    while (this.deadlines.first?.caller.deadline <= now) {
      const call = this.deadlines.shift();
      if (call.outcome !== undefined) continue;
      call.ticket?.missed(now);
      call.ticket?.leave();
      this.answer(call, "expired");
    }
    while (this.waiting.at(-1)?.at <= now) {
      const { call } = this.waiting.pop();
      this.now += call.laterCpuMs;
      this.scheduler.handlerEnded(call);
      this.answer(call, "ok");
    }
  }

  run(calls) {
    for (let unread = 0; ; ) {
      this.pass = { at: this.now, lastMs: this.now - this.pass.at };
      this.now += this.jobMs;
      this.runTimers();
      for (const polledAt = this.now; calls[unread]?.at <= polledAt; ) this.read(calls[unread++]);
      if (this.turnAt <= this.now) {
        this.turnAt = undefined;
        this.scheduler.takeTurn();
        // No pass of a real event loop is free.
        this.now += 0.01;
      }
      const events = [calls[unread]?.at, this.turnAt, this.waiting.at(-1)?.at, this.deadlines.first?.caller.deadline];
      const next = Math.min(...events.filter((at) => at !== undefined));
      if (next === Infinity) return;
      const sleepMs = Math.max(0, next - this.now);
      if (this.jobMs > 0) continue;
      this.idle += sleepMs;
      this.pass.at += sleepMs;
      this.now = Math.max(this.now, next);
    }
  }
}

/**
 * Serves calls, and gives each its `outcome` and `tookMs`. A call comes `at` a time on a `host`, and takes `cpuMs`. With `resumesAt` it
 * then waits until the time that this function gives, and takes `laterCpuMs`. All calls that have a `timeout` must have the same.
 * A background job takes `jobMs` in each pass of the event loop.
 */
export function simulate(calls, maxLag = 1000, jobMs = 0) {
  const all = calls.map((call) => Object.assign(new SimulatedCall(), call)).sort((a, b) => a.at - b.at);
  const worker = new SimulatedWorker(maxLag, jobMs);
  worker.run(all);
  return { calls: all, pacedTurns: worker.pacedTurns };
}
