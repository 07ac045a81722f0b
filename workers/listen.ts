// Binds a server, and puts failures into words.

import { once } from "node:events";
import { lstatSync, rmSync } from "node:fs";
import { connect, type Server } from "node:net";
import { messageOf, SetupError } from "../protocol/errors.js";

const BACKLOG = 4096;
/** What fits in a Unix socket's address on every system. Node silently cuts a longer path short. */
const LONGEST_PATH = 103;

/** `flags` are those that choose the host and the port; `remedy` is a further way out of a busy port. */
export async function listenOnPort(
  server: Server,
  host: string,
  port: number,
  flags: [string, string],
  remedy = "",
): Promise<void> {
  try {
    await once(server.listen({ host, port, backlog: BACKLOG }), "listening");
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    if (code === "EADDRINUSE")
      throw new SetupError(`Port ${port} is in use. Stop the other server or pass ${flags[1]}${remedy}.`);
    if (code === "EACCES") throw new SetupError(`This user may not listen on port ${port}. Pass another ${flags[1]}.`);
    throw new SetupError(`${host} cannot be listened on (${code}). Pass an address of this machine as ${flags[0]}.`);
  }
}

export async function listenOnPath(server: Server, path: string): Promise<void> {
  if (Buffer.byteLength(path) > LONGEST_PATH)
    throw new SetupError(`--socket may be at most ${LONGEST_PATH} bytes long.`);
  try {
    if (await isAbandoned(path)) rmSync(path);
    await once(server.listen({ path, backlog: BACKLOG }), "listening");
  } catch (error) {
    const busy = (error as NodeJS.ErrnoException).code === "EADDRINUSE";
    throw new SetupError(
      busy
        ? `${path} is in use. Stop the other server or pass another --socket.`
        : `--socket cannot be used: ${messageOf(error)}`,
    );
  }
}

/** Whether the path is a socket that a killed server left behind. */
async function isAbandoned(path: string): Promise<boolean> {
  if (!lstatSync(path, { throwIfNoEntry: false })?.isSocket()) return false;
  const probe = connect(path);
  try {
    await once(probe, "connect");
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ECONNREFUSED";
  } finally {
    probe.destroy();
  }
}
