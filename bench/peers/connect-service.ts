import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { createFileRegistry, type DescService, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";

const proto = fileURLToPath(new URL("../../peers/bench.proto", import.meta.url));
const buf = createRequire(import.meta.url).resolve("@bufbuild/buf/bin/buf");

let service: DescService | undefined;

/** Generated code would hold this same descriptor, and protobuf-es works from the descriptor either way. */
export function connectService(): DescService {
  service ??= createFileRegistry(
    fromBinary(FileDescriptorSetSchema, execFileSync(buf, ["build", proto, "-o", "-"])),
  ).getService("Bench");
  return service as DescService;
}
