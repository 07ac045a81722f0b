// A logger whose lines a test can read.

import pino from "pino";

export function capture(level = "info") {
  const lines = [];
  return { lines, logger: pino({ level }, { write: (line) => lines.push(JSON.parse(line)) }) };
}
