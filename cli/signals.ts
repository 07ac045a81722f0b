import type { Logger } from "../server/define/log.js";

/** Under `npm run`, one Ctrl-C arrives twice: from the terminal, and from npm. */
const ECHO_MS = 1000;

/** The first SIGTERM or Ctrl-C calls `stop`. A further Ctrl-C calls `kill`, and ends the process. */
export function onStopSignal(log: Logger, stop: () => void, kill: () => void = () => {}): void {
  let stoppingSince: number | undefined;
  const handle = (signal: NodeJS.Signals): void => {
    if (stoppingSince === undefined) {
      stoppingSince = Date.now();
      log.info(`Stopping on ${signal}, once the calls in flight have finished.`);
      stop();
    } else if (signal === "SIGINT" && Date.now() - stoppingSince > ECHO_MS) {
      kill();
      process.exit(130);
    }
  };
  process.on("SIGTERM", handle).on("SIGINT", handle);
}
