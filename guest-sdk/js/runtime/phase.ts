// A policy's top level runs once, during the build, where there is no host. Each instance starts from a snapshot.

export const phase = {
  isBuilding: true,
  /** Where the author's top level first read a variable. */
  earlyRead: undefined as Error | undefined,
  /** Fails the call that is waiting. */
  fail: (_error: unknown) => {},
};

export function tooEarly(what: string): Error {
  return new Error(`${what} cannot be used at the top level, which runs during the build: use it inside a function`);
}

export function needsHost(what: string): void {
  if (phase.isBuilding) throw tooEarly(what);
}
