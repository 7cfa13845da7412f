// The WIT's imports in their raw shape, with their arguments checked.
import * as rawCommands from "remaphore:policy/commands@1.0.0";
import * as rawLog from "remaphore:policy/log@1.0.0";
import * as rawMessages from "remaphore:policy/messages@1.0.0";
import * as rawNode from "remaphore:policy/node@1.0.0";
import * as rawSettings from "remaphore:policy/settings@1.0.0";
import * as rawState from "remaphore:policy/state@1.0.0";
import { needsHost } from "./phase";
import { bytes, milliseconds, optionalBytes, text, wrong } from "./values";

export class HostError extends Error {
  override name = "HostError";
  code: "denied" | "invalid" | "limit" | "other";

  constructor(code: HostError["code"], message: string) {
    super(message);
    this.code = code;
  }

  /** The error as the raw bindings give it. */
  get payload(): { tag: string; val: string } {
    return { tag: this.code, val: this.message };
  }
}

function call<T>(name: string, action: () => T): T {
  needsHost(`\`${name}\``);
  try {
    return action();
  } catch (error) {
    const { payload } = error as { payload?: rawState.Error };
    throw payload ? new HostError(payload.tag, payload.val) : error;
  }
}

export const settings = { json: () => call("settings", rawSettings.json) };

export const node: typeof rawNode = {
  destination: () => call("node", rawNode.destination),
  hostname: () => call("node", rawNode.hostname),
  os: () => call("node", rawNode.os),
  kernel: () => call("node", rawNode.kernel),
  uptimeSeconds: () => call("node", rawNode.uptimeSeconds),
  load: () => call("node", rawNode.load),
  memory: () => call("node", rawNode.memory),
};

export const log = {
  write(level: rawLog.Level, line: unknown): void {
    if (!["debug", "info", "warn", "error"].includes(level)) {
      throw wrong("log: level", '"debug", "info", "warn" or "error"', level);
    }
    call("log", () => rawLog.write(level, text("log: line", line)));
  },
};

export const state = {
  get: (key: unknown) => call("state", () => rawState.get(text("state.get: key", key))),
  delete: (key: unknown) => call("state", () => rawState.delete(text("state.delete: key", key))),
  keys: (prefix: unknown = "") => call("state", () => rawState.keys(text("state.keys: prefix", prefix))),
  set: (key: unknown, value: unknown, ttlMs: unknown) =>
    call("state", () =>
      rawState.set(
        text("state.set: key", key),
        bytes("state.set: value", value),
        milliseconds("state.set: ttlMs", ttlMs),
      ),
    ),
  compareAndSwap: (key: unknown, expected: unknown, value: unknown, ttlMs: unknown) =>
    call("state", () =>
      rawState.compareAndSwap(
        text("state.compareAndSwap: key", key),
        optionalBytes("state.compareAndSwap: expected", expected),
        optionalBytes("state.compareAndSwap: value", value),
        milliseconds("state.compareAndSwap: ttlMs", ttlMs),
      ),
    ),
};

function pairs(slots: unknown): [string, string][] {
  const isObject = typeof slots === "object" && slots !== null;
  const list = !isObject ? [slots] : Symbol.iterator in slots ? [...(slots as unknown[])] : Object.entries(slots);
  return list.map((pair) => {
    if (!Array.isArray(pair) || pair.length !== 2) throw wrong("commands.run: slots", "{ name: value }", slots);
    const name = text("commands.run: a slot's name", pair[0]);
    return [name, text(`commands.run: the slot ${name}`, pair[1])];
  });
}

export const commands = {
  run: (name: unknown, slots: unknown = []) =>
    call("commands", () => rawCommands.run(text("commands.run: name", name), pairs(slots))),
};

export const messages = {
  send: (pattern: unknown, verb: unknown, id: unknown, payload: unknown) =>
    call("messages", () =>
      rawMessages.send(
        text("messages.send: pattern", pattern),
        text("messages.send: verb", verb),
        optionalBytes("messages.send: id", id),
        bytes("messages.send: payload", payload),
      ),
    ),
};
