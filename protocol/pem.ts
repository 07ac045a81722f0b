/** A PEM file as OpenSSL wants it. PEM is ASCII, so dropping everything else also reads UTF-16 and a byte-order mark, as Windows saves them. */
export function pemText(bytes: Buffer): string {
  return bytes
    .toString("latin1")
    .replace(/[^ -~\r\n\t]/g, "")
    .replace(/[ \t]*(\r\n?|\n)[ \t]*/g, "\n");
}
