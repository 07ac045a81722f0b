// A project's package.json: read as npm reads it, and changed without disturbing its layout.

import { readFileSync, writeFileSync } from "node:fs";
import { applyEdits, modify } from "jsonc-parser";
import { messageOf, printable, SetupError } from "../protocol/errors.js";

interface Fields {
  version?: string;
  type?: string;
  scripts?: Record<string, string>;
  dependencies?: Record<string, string>;
  devDependencies?: Record<string, string>;
}

export class Manifest {
  /** The fields as they were when the file was read. */
  readonly fields: Fields;
  private text: string;

  constructor(private readonly path: string | URL) {
    try {
      const bytes = readFileSync(path);
      if (bytes.includes(0)) throw new Error("it must be saved as UTF-8");
      this.text = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
      this.fields = JSON.parse(this.text);
      if (this.fields?.constructor !== Object) throw new Error("it must hold an object");
      const { scripts = {} } = this.fields;
      if (scripts?.constructor !== Object) throw new Error("its scripts must hold an object");
    } catch (error) {
      throw new SetupError(`package.json cannot be read: ${printable(messageOf(error), 300)}`);
    }
  }

  /** respack's own package.json. */
  static own(): Manifest {
    return new Manifest(new URL("../../package.json", import.meta.url));
  }

  dependsOn(name: string): boolean {
    return Object.hasOwn({ ...this.fields.dependencies, ...this.fields.devDependencies }, name);
  }

  set(keys: string[], value: string): void {
    const [, indent = "  "] = /^([ \t]+)"/m.exec(this.text) ?? [];
    const formattingOptions = { insertSpaces: indent[0] === " ", tabSize: indent.length };
    this.text = applyEdits(this.text, modify(this.text, keys, value, { formattingOptions }));
    writeFileSync(this.path, this.text);
  }
}
