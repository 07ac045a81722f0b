// Builds programs with Debian's Go and its packages.

import assert from "node:assert/strict";
import { join } from "node:path";
import { ROOT, run } from "./servers.js";

const env = {
  GO111MODULE: "off",
  GOPATH: "/usr/share/gocode",
  CGO_ENABLED: "0",
  GOCACHE: join(ROOT, "test/dist/go-cache"),
};

/** Gives gofmt's and go vet's complaints about the packages in these folders. */
export async function complaints(folder, ...packages) {
  const options = { cwd: folder.path, env };
  const ended = [
    await run("gofmt", ["-d", ...packages], options),
    await run("go", ["vet", ...packages.map((name) => `./${name}`)], options),
  ];
  return ended.map(({ stdout, stderr }) => stdout + stderr).join("");
}

/** Builds a program that imports the package in `api/`, and gives its path. Its first argument is the server's URL. */
export async function build(folder, body) {
  const imports = ["context", "crypto/tls", "crypto/x509", "errors", "fmt", "io", "os", "sync", "time"];
  folder.write(
    "main.go",
    `package main
    import (${imports
      .filter((path) => `context.fmt.os.${body}`.includes(`${path.split("/").at(-1)}.`))
      .map((path) => `"${path}"; `)
      .join("")}"./api")
    func must[T any](value T, err error) T { if err != nil { panic(err) }; return value }
    func failure[T any](_ T, err error) error { return err }
    func to[T any](value T) *T { return &value }
    func main() { ctx, url, say := context.Background(), os.Args[1], fmt.Println
    ${body}
    }`,
  );
  const { stderr } = await run("go", ["build", "-o", "main", "main.go"], { cwd: folder.path, env });
  assert.equal(stderr, "");
  return folder.file("main");
}
