// Reads and checks the certificate files.

import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { pemText } from "../../protocol/pem.js";
import type { Settings } from "./settings.js";

export interface TlsFiles {
  cert: string;
  key: string;
  ca: string | undefined;
}

const LABELS = {
  "--tls-cert": /BEGIN CERTIFICATE-/,
  "--tls-key": /BEGIN [A-Z ]*PRIVATE KEY-/,
  "--tls-ca": /BEGIN (TRUSTED |X509 )?CERTIFICATE-/,
};

/** Reads the file of a flag, for the server and for the commands that call one. */
export function readPem(flag: keyof typeof LABELS, path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw new SetupError(`${flag} cannot be read: ${messageOf(error)}`);
  }
  const text = pemText(bytes);
  if (!LABELS[flag].test(text)) throw new SetupError(`${flag} ${path} does not hold the right kind of PEM block.`);
  return text;
}

export function readTlsFiles({ tlsCert, tlsKey, tlsCa }: Settings): TlsFiles | undefined {
  if (tlsCert === undefined || tlsKey === undefined) return undefined;
  const files = {
    cert: readPem("--tls-cert", tlsCert),
    key: readPem("--tls-key", tlsKey),
    ca: tlsCa && readPem("--tls-ca", tlsCa),
  };
  try {
    process.getBuiltinModule("node:tls").createSecureContext(files);
    // Node passes over an authority that it cannot read, and would then refuse every client without saying why.
    if (files.ca !== undefined) new X509Certificate(files.ca);
  } catch (error) {
    throw new SetupError(
      `The TLS files cannot be used: ${messageOf(error)}. Check that the key is the certificate's, with no passphrase.`,
    );
  }
  return files;
}
