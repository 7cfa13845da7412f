// Mends the engine's globals, before the policy can take a copy of one.
import "./fetch";
import { needsHost, phase, tooEarly } from "./phase";
import { isFromAuthor, traceOf } from "./traces";

// The engine asks the host for each random number, which would be a trap during the build.
const enginesRandom = Math.random;
let last = 0;
Math.random = () => {
  if (!phase.isBuilding) return enginesRandom();
  const error = tooEarly("`Math.random`");
  if (isFromAuthor(error)) throw error;
  // Packages use it to make up distinct names as they load.
  return (last = (last + Math.SQRT2) % 1);
};

for (const name of ["getRandomValues", "randomUUID"] as const) {
  const engines = crypto[name];
  crypto[name] = (...args: unknown[]) => {
    needsHost(`\`crypto.${name}\``);
    return Reflect.apply(engines, crypto, args);
  };
}

// An exception in a timer would be a trap.
for (const name of ["setTimeout", "setInterval"] as const) {
  const start = globalThis[name];
  globalThis[name] = (callback: any, ...rest) => {
    const run = (...args: unknown[]) => new Promise((resolve) => resolve(callback(...args))).catch(phase.fail);
    return start(run, ...rest);
  };
}

// The engine shows an error with its line in the bundle.
for (const name of ["debug", "log", "info", "warn", "error"] as const) {
  const write = globalThis.console[name];
  globalThis.console[name] = (...values) =>
    write.apply(globalThis.console, values.map((value) => (value instanceof Error ? traceOf(value) : value)));
}
