// Redis's glob patterns: * ? [a-z] [^a] and \. Every way to match is followed at once, one bit for each place in the
// pattern, so the time is linear in the text whatever the pattern.

/** Longer patterns are refused, since each 32 bytes of one cost a step for every byte of the text. */
export const LONGEST_GLOB = 512;

/** Compiles a pattern into a test for bytes. Throws a `RangeError` for one of more than 512 bytes. */
export function glob(pattern: Uint8Array): (text: Uint8Array) => boolean {
  if (pattern.length > LONGEST_GLOB) throw new RangeError(`a pattern may be at most ${LONGEST_GLOB} bytes long`);
  const words = (pattern.length >> 5) + 1;
  /** For each byte, the places that it leads into. Place 0 is the start. */
  const into = new Int32Array(256 * words);
  /** The places that a star follows. */
  const starred = new Int32Array(words);
  let place = 0;
  for (let i = 0; i < pattern.length; i++) {
    if (pattern[i] === 42) {
      starred[place >> 5] |= 1 << place;
      continue;
    }
    const accepted = new Uint8Array(256);
    if (pattern[i] === 63) accepted.fill(1);
    else if (pattern[i] === 91) i = readClass(pattern, i + 1, accepted);
    else accepted[pattern[pattern[i] === 92 && i + 1 < pattern.length ? ++i : i]] = 1;
    place++;
    for (let byte = 0; byte < 256; byte++) into[byte * words + (place >> 5)] |= accepted[byte] << place;
  }
  const reached = new Int32Array(words);
  return (text) => {
    reached.fill(0);
    reached[0] = 1;
    for (let i = 0; i < text.length; i++) {
      let carry = 0;
      let any = 0;
      for (let word = 0; word < words; word++) {
        const before = reached[word];
        reached[word] = (((before << 1) | carry) & into[text[i] * words + word]) | (before & starred[word]);
        carry = before >>> 31;
        any |= reached[word];
      }
      if (any === 0) return false;
    }
    return (reached[place >> 5] & (1 << place)) !== 0;
  };
}

/** Reads what follows a `[`, and gives the position of its `]`. */
function readClass(pattern: Uint8Array, start: number, accepted: Uint8Array): number {
  const negated = pattern[start] === 94;
  const mark = negated ? 0 : 1;
  accepted.fill(1 - mark);
  let i = negated ? start + 1 : start;
  for (; i < pattern.length && pattern[i] !== 93; i++) {
    if (pattern[i] === 92 && i + 1 < pattern.length) accepted[pattern[++i]] = mark;
    else if (pattern[i + 1] === 45 && i + 2 < pattern.length) {
      accepted.fill(mark, Math.min(pattern[i], pattern[i + 2]), Math.max(pattern[i], pattern[i + 2]) + 1);
      i += 2;
    } else accepted[pattern[i]] = mark;
  }
  return i;
}
