// Standard output and standard error, written so that they can never stop the server.
// Lines that cannot be written, because a disk is full or a pipe is not read, are dropped whole and counted.

import { type BigIntStats, fstatSync, writeSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";

/** How much may wait for a reader that is behind. */
export const MOST_WAITING_BYTES: number = 16 << 20;
export const NEWLINE = 0x0a;

/** At an exit, a reader that has taken nothing for this long is given up. */
const STALLED_MS = 3000;
const POLL_MS = 10;

type StandardStream = NodeJS.WriteStream & {
  fd: number;
  _handle?: { writeQueueSize?: number; setBlocking?(on: boolean): void };
};

let dropped = 0;

/** How many lines this process has dropped, its workers' lines included. */
export const droppedLines = (): number => dropped;

/** Counts the lines that end within `lines` as dropped. */
export function drop(lines: Buffer): void {
  for (let at = lines.indexOf(NEWLINE); at >= 0; at = lines.indexOf(NEWLINE, at + 1)) dropped++;
}

export interface Output {
  /** Takes one or more whole lines. It never throws. */
  write(lines: Buffer): void;
}

/** A pipe or a terminal. */
class StreamOutput implements Output {
  constructor(private readonly stream: StandardStream) {}

  write(lines: Buffer): void {
    const waiting = this.stream.writableLength;
    if (waiting > 0 && waiting + lines.length > MOST_WAITING_BYTES) drop(lines);
    else this.stream.write(lines, (error) => error && drop(lines));
  }
}

/** Node's own stream for a file does not notice when only a part of a line fits on the disk. */
class FileOutput implements Output {
  /** The end of a line whose start is on the disk. It is written first once there is room again. */
  private unfinished: Buffer = Buffer.alloc(0);

  constructor(private readonly fd: number) {}

  write(lines: Buffer): void {
    this.unfinished = this.unfinished.subarray(this.writeSome(this.unfinished));
    const written = this.unfinished.length > 0 ? 0 : this.writeSome(lines);
    const isTorn = written > 0 && lines[written - 1] !== NEWLINE;
    const end = isTorn ? lines.indexOf(NEWLINE, written) + 1 : written;
    if (isTorn) this.unfinished = lines.subarray(written, end);
    drop(lines.subarray(end));
  }

  /** Gives how many bytes were written. */
  private writeSome(bytes: Buffer): number {
    let written = 0;
    try {
      while (written < bytes.length) written += writeSync(this.fd, bytes, written);
    } catch {
      // The caller counts what is left.
    }
    return written;
  }
}

function statOf({ fd }: StandardStream): BigIntStats | undefined {
  // Without `bigint`, the result stays in a buffer that Node's `realpath` reads. If that buffer tells of a pipe, `realpath`
  // stops following links, and a linked package is then loaded with empty exports.
  // In a thread, the standard streams have no descriptors.
  return typeof fd === "number" ? fstatSync(fd, { bigint: true }) : undefined;
}

let outputs: Record<"stdout" | "stderr", Output> | undefined;

export function standardOutputs(): Record<"stdout" | "stderr", Output> {
  if (outputs !== undefined) return outputs;
  const streams: StandardStream[] = [process.stdout, process.stderr];
  const stats = streams.map(statOf);
  const [stdout, stderr] = streams.map((stream, i) => {
    // An error event without a listener would end the process, whoever wrote.
    stream.on("error", () => {});
    return stats[i]?.isFile() ? new FileOutput(stream.fd) : new StreamOutput(stream);
  });
  // Under 2>&1, two queues for one pipe would tear each other's lines.
  const isShared =
    stats[0] !== undefined && stats[0].ino !== 0n && stats[0].ino === stats[1]?.ino && stats[0].dev === stats[1].dev;
  outputs = { stdout, stderr: isShared ? stdout : stderr };
  return outputs;
}

/** Makes this process write at once, so that nothing is lost however it ends. This suits a reader that never stops reading. */
export function writeWithoutBuffer(): void {
  for (const stream of [process.stdout, process.stderr] as StandardStream[]) stream._handle?.setBlocking?.(true);
}

/** Resolves once everything that this process has written has been taken, or its reader has stopped taking it. */
export async function flushOutput(): Promise<void> {
  const streams: StandardStream[] = [process.stdout, process.stderr];
  const progress = (): string =>
    streams.map((stream) => `${stream.writableLength} ${stream._handle?.writeQueueSize}`).join();
  for (let stalledMs = 0; stalledMs < STALLED_MS && streams.some((stream) => stream.writableLength > 0); ) {
    const before = progress();
    await delay(POLL_MS);
    stalledMs = progress() === before ? stalledMs + POLL_MS : 0;
  }
}
