// jco's `process`, with the variables that the manifest grants.
// @ts-expect-error: jco resolves this name.
import process from "jco:node-process-globals";
import { getEnvironment } from "wasi:cli/environment@0.2.12";
import { phase, tooEarly } from "../runtime/phase";
import { isFromAuthor } from "../runtime/traces";

type Variables = Record<string | symbol, string | undefined>;
const variables: Variables = {};
let isFilled = false;

function filled(): Variables {
  if (phase.isBuilding) {
    // Packages often look for a variable such as DEBUG as they load, and do without it.
    const error = tooEarly("`process.env`");
    if (isFromAuthor(error)) phase.earlyRead ??= error;
  } else if (!isFilled) {
    Object.assign(variables, Object.fromEntries(getEnvironment()));
    isFilled = true;
  }
  return variables;
}

// A proxy, because `const { env } = process` may run during the build.
export const env = new Proxy(variables, {
  get: (_, name) => filled()[name],
  has: (_, name) => name in filled(),
  set: (_, name, value) => Reflect.set(phase.isBuilding ? variables : filled(), name, String(value)),
  deleteProperty: (_, name) => delete filled()[name],
  ownKeys: () => Reflect.ownKeys(filled()),
  getOwnPropertyDescriptor: (_, name) => Reflect.getOwnPropertyDescriptor(filled(), name),
});

export default Object.defineProperty(process, "env", { value: env, enumerable: true, writable: true });
