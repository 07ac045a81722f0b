// Text as any system saves it: UTF-8, or UTF-16, which PowerShell writes.

import { SetupError } from "./errors.js";

/** The encoding is told by a byte order mark, or else by the zero in UTF-16's first character. */
function encodingOf([first, second]: Uint8Array): string {
  if (first === 0xfe || first === 0) return "utf-16be";
  return first === 0xff || second === 0 ? "utf-16le" : "utf-8";
}

/** Gives the text without its byte order mark, or undefined for any other encoding, which would be misread. */
export function decodeText(bytes: Uint8Array): string | undefined {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    // UTF-32 passes for UTF-16 with a zero between its letters.
    return text.slice(0, 4).includes("\0") ? undefined : text.replace(/^\ufeff+/, "");
  } catch {
    return undefined;
  }
}

/** The lines of a stream of text, whichever line ends it has. */
export async function* linesOf(chunks: AsyncIterable<Buffer>): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  const decode = (chunk?: Buffer): string => {
    decoder ??= new TextDecoder(encodingOf(chunk ?? Buffer.alloc(0)), { fatal: true });
    try {
      return decoder.decode(chunk, { stream: chunk !== undefined });
    } catch {
      throw new SetupError(`The input is not valid ${decoder.encoding.toUpperCase()}. Save it as UTF-8.`);
    }
  };
  let rest = "";
  let afterReturn = false;
  for await (const chunk of chunks) {
    const text = decode(chunk);
    const lines = text.slice(afterReturn && text.startsWith("\n") ? 1 : 0).split(/\r\n?|\n/);
    if (text !== "") afterReturn = text.endsWith("\r");
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    yield* lines;
  }
  rest += decode();
  if (rest !== "") yield rest;
}
