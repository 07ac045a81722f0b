// Reads the configuration and the certificate files that it names, and notices when any of them changes.

import { readFileSync } from "node:fs";
import { createSecureContext } from "node:tls";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { pemText } from "../../protocol/pem.js";
import { type Config, parseConfig } from "./config.js";

export interface Setup {
  config: Config;
  /** What is in the files of `config.tls`. */
  certificate?: { cert: string; key: string };
}

function contentOf(path: string): Buffer | string {
  try {
    return readFileSync(path);
  } catch (error) {
    return messageOf(error);
  }
}

export class ConfigFile {
  /** What each file held when it was last read, or why it could not be. */
  private seen: Map<string, Buffer | string> = new Map();

  constructor(private readonly path: string) {}

  /** Compares contents, which works however a file is replaced: by an editor, through a link, or on a mounted volume. */
  get changed(): boolean {
    return [...this.seen].some(([path, before]) => !Buffer.from(contentOf(path)).equals(Buffer.from(before)));
  }

  /** Throws a `SetupError`. */
  read(): Setup {
    this.seen = new Map();
    const config = parseConfig(this.bytesOf(this.path, "The configuration"), this.path);
    if (config.tls === undefined) return { config };
    const certificate = {
      cert: pemText(this.bytesOf(config.tls.cert, "tls.cert")),
      key: pemText(this.bytesOf(config.tls.key, "tls.key")),
    };
    try {
      if (certificate.cert === "" || certificate.key === "") throw new Error("a file is empty");
      createSecureContext(certificate);
    } catch (error) {
      throw new SetupError(
        `tls.cert and tls.key cannot be used: ${messageOf(error)}. They must be PEM, and the key the certificate's.`,
      );
    }
    return { config, certificate };
  }

  private bytesOf(path: string, what: string): Buffer {
    const content = contentOf(path);
    this.seen.set(path, content);
    if (typeof content === "string") throw new SetupError(`${what} cannot be read: ${content}`);
    return content;
  }
}
