/** A callback for an outcome that nobody needs. */
export function ignore(): void {}
