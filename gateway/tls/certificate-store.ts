// The folder in which the account's key and the certificates outlast a restart. Authorities limit how often they issue.
//
//   format                  the format's version
//   authority/account.json  the account's private key and address
//   authority/host.pem      a host's private key, and then its certificate chain

import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { messageOf, SetupError } from "../../protocol/errors.js";
import type { AcmeConfig } from "../config/config.js";

const FORMAT_VERSION = 1;

function read(path: string): string | undefined {
  try {
    return readFileSync(path, "utf8");
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw error;
  }
}

function write(path: string, text: string): void {
  const draft = `${path}.${process.pid}.new`;
  writeFileSync(draft, text, { mode: 0o600, flush: true });
  renameSync(draft, path);
}

export class CertificateStore {
  private readonly folder: string;

  /** Throws a `SetupError`. */
  constructor({ folder, directory }: AcmeConfig) {
    // Each authority has its own folder, so that a staging certificate is not served after the move to production.
    this.folder = join(folder, new URL(directory).host.replace(/[^\w.-]/g, "_"));
    try {
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      const format = read(join(folder, "format"));
      if (format === undefined) write(join(folder, "format"), `${FORMAT_VERSION}\n`);
      else if (Number(format) !== FORMAT_VERSION)
        throw new Error(`it is in format ${format.trim()}, and this version reads up to ${FORMAT_VERSION}`);
    } catch (error) {
      throw new SetupError(`acme.folder ${folder} cannot be used: ${messageOf(error)}`);
    }
  }

  get(name: string): string | undefined {
    return read(join(this.folder, name));
  }

  set(name: string, pem: string): void {
    write(join(this.folder, name), pem);
  }
}
