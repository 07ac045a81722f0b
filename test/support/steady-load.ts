// Load for tests of reloads and crashes, on the commands of test/fixtures/light.mjs.

/** Keeps calls that are not idempotent in flight until `stop`, which gives each one's outcome by its id. */
export function steadyLoad(client, callers, ms) {
  const outcomes = [];
  let going = true;
  const loop = async () => {
    while (going) {
      const id = outcomes.push(undefined) - 1;
      outcomes[id] = await client.once(id, ms).catch((error) => error);
    }
  };
  const loops = Promise.all(Array.from({ length: callers }, loop));
  const stop = async () => {
    going = false;
    await loops;
    return outcomes;
  };
  return { outcomes, stop };
}

export const runsIn = (folder) =>
  folder
    .lines("journal")
    .map((line) => line.split(" "))
    .filter(([word]) => word === "ran")
    .map(([, id, pid]) => [Number(id), Number(pid)]);
