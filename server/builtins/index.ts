// The list of all built-ins.

import type { Builtin } from "./builtin.js";
import { COMMAND, RPC_DESCRIBE } from "./describe.js";
import { AUTH, HELLO, RESET } from "./login.js";
import { DISCARD, EXEC, MULTI } from "./multi.js";
import { CLIENT, CONFIG, ECHO, INFO, PING, QUIT, SELECT } from "./redis.js";
import { JSON_WRAPPER, RPC_CALL, RPC_CANCEL, RPC_WITH } from "./rpc.js";
import { RPC_END, RPC_ITER, RPC_NEXT, RPC_POLL, RPC_SEND, RPC_STOP } from "./streams.js";

export const BUILTINS: readonly Builtin[] = [
  ...[HELLO, AUTH, RESET, PING, ECHO, QUIT, INFO, SELECT, CLIENT, CONFIG, COMMAND, MULTI, EXEC, DISCARD, JSON_WRAPPER],
  ...[RPC_DESCRIBE, RPC_CALL, RPC_CANCEL, RPC_ITER, RPC_NEXT, RPC_POLL, RPC_SEND, RPC_END, RPC_STOP, RPC_WITH],
];
