// Turns what a policy's functions return into what the WIT wants.
import type { Reply, Verdict } from "remaphore:policy/types@1.0.0";
import { bytes, number, show, text, wrong } from "./values";

export function checked(value: unknown): void {
  if (value === false) throw "checkSettings returned false";
  if (typeof value === "string" || value instanceof Error) throw value;
}

export function verdict(value: any): Verdict {
  if (typeof value === "boolean") return { tag: value ? "accept" : "skip" };
  if (typeof value === "object" && value !== null) {
    if ("refuse" in value) return { tag: "refuse", val: text("the reason of a refusal", value.refuse) };
    if (value.tag === "refuse") return { tag: "refuse", val: text("the `val` of a refusal", value.val) };
    if (value.tag === "accept" || value.tag === "skip") return value;
  }
  throw wrong("the result", "true, false or { refuse: reason }", value);
}

export function reply(value: any): Reply {
  if (typeof value === "string" || ArrayBuffer.isView(value) || value instanceof ArrayBuffer) {
    return { status: 0, output: bytes("the reply", value) };
  }
  const isObject = typeof value === "object" && value !== null;
  const [hasStatus, hasOutput] = [isObject && "status" in value, isObject && "output" in value];
  // With one field missing, any other key may be a misspelling of it.
  if (!(hasStatus && hasOutput) && !(isObject && /^(status|output)$/.test(Object.keys(value).join()))) {
    throw wrong("the result", "text, bytes or { status, output }", value);
  }
  const status = hasStatus ? number(value.status) : 0;
  if ((status & 255) !== status) throw wrong("the reply's status", "a whole number from 0 to 255", value.status);
  return { status, output: bytes("the reply's output", hasOutput ? value.output : "") };
}

/** jco lets a function on the raw bindings return the WIT's `result` itself. */
export function unwrap(value: any): unknown {
  if (value?.tag === "err") throw show(value.val);
  return value?.tag === "ok" ? value.val : value;
}
