import { execFileSync } from "node:child_process";
import { project, until } from "./servers.js";

/** Runs a program in a real terminal, on a tmux server of its own. */
export function terminal(...command) {
  const folder = project();
  const tmux = (...args) =>
    execFileSync("tmux", ["-S", folder.file("tmux"), "-f", "/dev/null", ...args], {
      encoding: "utf8",
      env: { ...process.env, HOME: folder.path },
    });
  tmux("new-session", "-d", "-x", "160", "-y", "50", ...command);
  const screen = () => tmux("capture-pane", "-p");
  return {
    type: (...keys) => tmux("send-keys", ...keys),
    shows: (pattern) =>
      until(() => pattern.test(screen()), 15_000).catch(() =>
        Promise.reject(new Error(`${pattern} is not on the screen:\n${screen()}`)),
      ),
    [Symbol.dispose]() {
      tmux("kill-server");
      folder[Symbol.dispose]();
    },
  };
}
