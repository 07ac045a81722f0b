import { adviceOn, gapsIn } from "../../contract/diff/gaps.js";
import type { Contract } from "../../protocol/contract/contract.js";
import { printable } from "../../protocol/errors.js";

export function warnOfGaps(contract: Contract): void {
  const warn = (text: string): void => console.error(printable(`Warning: ${text}`, 2000));
  for (const [why, places] of gapsIn(contract)) {
    const commands = places.map(([command]) => command).join(", ");
    if (why === "undeclared")
      warn(`these commands have no .returns(), so their results are of no known type: ${commands}.`);
    else
      for (const [command, path] of places)
        warn(`the schema at ${command}: ${path} cannot be described. ${adviceOn(why)}`);
  }
}
