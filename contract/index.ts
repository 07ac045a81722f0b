// respack/contract: what a package needs in order to declare an API. It loads nothing of the server or the client.

/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

export { type CommandBuilder, command } from "./command.js";
export type { ContractTree } from "./tree.js";
