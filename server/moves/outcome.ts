// How a move ends: the next worker serves the connection, or the connection is closed for one of these causes.

/** Each cause in the words of the log. */
export const CLOSE_CAUSES = {
  refused: "the new worker refused the login or a subscription",
  hook: "a hook failed or timed out in the new worker",
  messages: "the subscriber might have missed messages",
  lost: "a worker or the socket was lost on the way",
  noWorker: "no worker could take the socket",
  drainTimeout: "a call, a stream, a MULTI, unread replies or slow hooks outlasted --drain-timeout",
  noRestoreState:
    "the app has connection state and no `restoreState` hook, so a client that reconnects gets a fresh state",
  unmovable: "the state could not be cloned, or the bus refused a marker",
  restless: "long calls overlapped without end, so the client has opened a new connection, with a fresh state",
} as const;

export type CloseCause = keyof typeof CLOSE_CAUSES;
export type MoveOutcome = "moved" | CloseCause;
