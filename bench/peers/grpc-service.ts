import { fileURLToPath } from "node:url";
import { loadPackageDefinition, type ServiceClientConstructor } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const proto = fileURLToPath(new URL("../../peers/bench.proto", import.meta.url));

export const Bench = loadPackageDefinition(loadSync(proto, { defaults: true })).Bench as ServiceClientConstructor;

/** Channelz keeps statistics that nobody reads here, at a cost to every call. */
export const GRPC_OPTIONS = { "grpc.enable_channelz": 0, "grpc.use_local_subchannel_pool": 1 };
