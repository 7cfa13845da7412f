// What jco loads: the policy's functions as the WIT's `handler`. An exception that left here would be a trap.
import "./globals";
import type { Message } from "remaphore:policy/types@1.0.0";
import { messageFrom } from "./message";
import { phase } from "./phase";
import { checked, reply, unwrap, verdict } from "./results";
import { report } from "./traces";

/** The bundler defines it as `policy.js` or `policy.ts`. */
declare const REMAPHORE_SOURCE: string;

const NAMES = ["checkSettings", "matches", "handle"] as const;
type Exports = Record<string, any>;
type Handler = Record<(typeof NAMES)[number], (message: Message) => unknown>;

function reported(name: string, run: (message: Message) => unknown, convert: (value: unknown) => unknown) {
  const fail = (error: unknown): never => {
    throw report(error, `${REMAPHORE_SOURCE}, in ${name}`);
  };
  return (message: Message) => {
    try {
      const value: any = run(message);
      if (typeof value?.then !== "function") return convert(value);
      const settled = new Promise((resolve, reject) => value.then(resolve, (phase.fail = reject)));
      return settled.then(convert).catch(fail);
    } catch (error) {
      return fail(error);
    }
  };
}

function onRawBindings(handler: Exports): Handler {
  const missing = NAMES.find((name) => typeof handler[name] !== "function");
  if (missing) throw `${REMAPHORE_SOURCE}: \`handler\` has no function ${missing}`;
  if (phase.earlyRead) globalThis.console.log(`warning: ${report(phase.earlyRead, REMAPHORE_SOURCE)}`);
  return {
    checkSettings: reported("checkSettings", () => handler.checkSettings(), (value) => void unwrap(value)),
    matches: reported("matches", (message) => handler.matches(message), (value) => verdict(unwrap(value))),
    handle: reported("handle", (message) => handler.handle(message), (value) => reply(unwrap(value))),
  };
}

function onSdk(policy: Exports): Handler {
  const { checkSettings = () => {}, matches, handle } = policy;
  if (!handle) throw `${REMAPHORE_SOURCE} must export a function \`handle\``;
  // No list of misspellings is complete, and a `matches` under another name would let every message through.
  for (const [name, value] of Object.entries(policy)) {
    if ((NAMES as readonly string[]).includes(name)) {
      if (typeof value !== "function") throw `${REMAPHORE_SOURCE}: the export \`${name}\` must be a function`;
    } else if (typeof value === "function" || name === "default") {
      throw `${REMAPHORE_SOURCE} exports \`${name}\`, which would never run: export only ${NAMES.join(", ")}`;
    }
  }
  if (phase.earlyRead) throw phase.earlyRead;
  return {
    checkSettings: reported("checkSettings", () => checkSettings(), checked),
    matches: reported("matches", matches ? (message) => matches(messageFrom(message)) : () => true, verdict),
    handle: reported("handle", (message) => handle(messageFrom(message)), (value) => reply(value ?? "")),
  };
}

export let handler: Handler;
try {
  // The policy is imported late so that an error at its top level can be caught.
  // @ts-expect-error: the bundler resolves this name.
  const policy: Exports = await import("remaphore:source");
  // In release 0.1, a class with static methods could be the `handler` too.
  const isRaw = typeof policy.handler === "object" || policy.handler?.handle !== undefined;
  handler = isRaw ? onRawBindings(policy.handler) : onSdk(policy);
} catch (error) {
  throw report(error, REMAPHORE_SOURCE);
}
phase.isBuilding = false;
