// Notices a server that has gone silent.

const CHECKS_PER_PERIOD = 4;

export interface Watched {
  /** Goes up whenever anything comes from the server. */
  readonly progress: number;
  ping(): void;
  close(cause: Error): void;
}

/** Pings after `period` milliseconds of silence, and closes the connection after as long again. */
export function keepAlive(connection: Watched, period: number): NodeJS.Timeout {
  let silentChecks = 0;
  let before = 0;
  return setInterval(() => {
    const { progress } = connection;
    silentChecks = progress === before ? silentChecks + 1 : 0;
    before = progress;
    if (silentChecks === CHECKS_PER_PERIOD - 1) connection.ping();
    // This process may be the one that stood still. The reply is then waiting in the socket, and is read before this check.
    if (silentChecks >= 2 * CHECKS_PER_PERIOD - 1)
      setImmediate(() => connection.progress !== progress || connection.close(new Error("the server does not answer")));
  }, period / CHECKS_PER_PERIOD);
}
