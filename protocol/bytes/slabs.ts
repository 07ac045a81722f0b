// A pool of buffers. A slab holds other connections' old bytes, so only what was written to it may be read.

/** A buffer, with the view that writes numbers into it. */
export class Slab {
  readonly bytes: Buffer;
  readonly view: DataView;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafeSlow(size);
    this.view = new DataView(this.bytes.buffer, this.bytes.byteOffset, size);
  }
}

export const EMPTY_SLAB: Slab = new Slab(0);

const SMALLEST = 1024;
export const LARGEST_POOLED: number = 4 << 20;
const POOL_BYTES = 16 << 20;
/** Of each size, this many slabs are kept, or more small slabs if they hold no more than `POOL_BYTES_PER_SIZE`. */
const POOL_SLABS_PER_SIZE = 128;
const POOL_BYTES_PER_SIZE = 2 << 20;

const free: Slab[][] = Array.from({ length: 33 }, () => []);
let pooled = 0;

/** Gives a slab of at least `size` bytes: the next power of two. */
export function takeSlab(size: number): Slab {
  const bits = 32 - Math.clz32(Math.max(size, SMALLEST) - 1);
  const slab = free[bits].pop();
  if (slab === undefined) return new Slab(2 ** bits);
  pooled -= slab.bytes.length;
  return slab;
}

/** Returns a slab that nothing reads or writes any more. */
export function giveSlab(slab: Slab): void {
  const size = slab.bytes.length;
  if (size === 0 || size > LARGEST_POOLED || pooled + size > POOL_BYTES) return;
  const peers = free[32 - Math.clz32(size - 1)];
  if (peers.length >= POOL_SLABS_PER_SIZE && peers.length * size >= POOL_BYTES_PER_SIZE) return;
  pooled += size;
  peers.push(slab);
}

/** Copies bytes between two buffers. */
export function copyBytes(from: Uint8Array, start: number, end: number, to: Uint8Array, at: number): void {
  if (end - start === from.length && from.length >= 12) to.set(from, at);
  // Below this length a loop is quicker than making the view that `set` needs.
  else if (end - start < 64) for (let i = start, j = at; i < end; i++, j++) to[j] = from[i];
  else to.set(new Uint8Array(from.buffer, from.byteOffset + start, end - start), at);
}

const LEAST_PACED = 16 << 10;
/** A larger array would not be made in the young generation. */
const FILLER_BYTES = 64 << 10;
/** Storing the filler here keeps the compiler from leaving it out. */
const filler: unknown[] = [undefined];

/**
 * A dead buffer's memory is freed by the next young collection, but V8 starts those by the size of its own heap, and a buffer
 * lies outside that. So large buffers pile up until V8 runs one full collection after another. As much garbage inside the heap
 * brings the young collections in time. Without it, whole echoes of 64 KiB and 1 MiB cost 1.03 to 1.1 times as much on Node 20,
 * and 1.1 to 1.8 times as much on Node 22, 24 and 26.
 */
function paceCollections(size: number): void {
  for (let left = size; left > 0; left -= FILLER_BYTES) filler[0] = new Array(Math.min(left, FILLER_BYTES) >> 3);
}

/** A buffer that shares its memory with nothing. Every byte of it must be written. */
export function allocateOwn(size: number): Buffer {
  if (size >= LEAST_PACED) paceCollections(size);
  // Buffer.alloc keeps up to 64 bytes on V8's heap, which is several times quicker than an allocation outside it.
  return size <= 64 ? Buffer.alloc(size) : Buffer.allocUnsafeSlow(size);
}

/** Copies bytes into a buffer of their own, which shares its memory with nothing and so is safe to hand to an app. */
export function ownCopy(from: Uint8Array, start: number, end: number): Buffer {
  const copy = allocateOwn(end - start);
  copyBytes(from, start, end, copy, 0);
  return copy;
}

/** The same memory as a Buffer. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}
