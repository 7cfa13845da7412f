// The module "remaphore". remaphore.d.ts describes it.
import type * as Api from "remaphore";
import * as host from "./host";
import { adopt, bytes, decode, option, show } from "./values";

export const HostError: typeof Api.HostError = host.HostError;

export const settings: typeof Api.settings = () => JSON.parse(host.settings.json());

const textOf = (key: string, value?: Uint8Array) => value && decode(`the value of the key ${key}`, value);

export const state: typeof Api.state = {
  get: (key) => textOf(key, host.state.get(key)),
  getBytes(key) {
    const value = host.state.get(key);
    return value && adopt(value);
  },
  set: (key, value, options) => host.state.set(key, value, option("state.set", "ttlMs", options)),
  delete: host.state.delete,
  compareAndSwap: (key, expected, value, options) =>
    host.state.compareAndSwap(key, expected, value, option("state.compareAndSwap", "ttlMs", options)),
  update(key, change, options) {
    const ttlMs = option("state.update", "ttlMs", options);
    for (;;) {
      const old = host.state.get(key);
      const value = change(textOf(key, old));
      if (host.state.compareAndSwap(key, old, bytes("state.update: the new value", value), ttlMs)) return value;
    }
  },
  keys: (prefix) => [...host.state.keys(prefix)],
};

export const commands: typeof Api.commands = {
  run(name, slots) {
    const { status, output, outputBytes } = host.commands.run(name, slots);
    return {
      status,
      output: adopt(output),
      outputBytes: Number(outputBytes),
      get text() {
        return new globalThis.TextDecoder().decode(output);
      },
    };
  },
};

export const messages: typeof Api.messages = {
  send: (pattern, verb, payload = "", options = {}) =>
    host.messages.send(pattern, verb, option("messages.send", "id", options), payload),
};

export const log: typeof Api.log = {
  debug: (...values) => host.log.write("debug", values.map(show).join(" ")),
  info: (...values) => host.log.write("info", values.map(show).join(" ")),
  warn: (...values) => host.log.write("warn", values.map(show).join(" ")),
  error: (...values) => host.log.write("error", values.map(show).join(" ")),
};

export const node: typeof Api.node = {
  ...host.node,
  uptimeSeconds: () => Number(host.node.uptimeSeconds()),
  memory() {
    const { totalBytes, availableBytes } = host.node.memory();
    return { totalBytes: Number(totalBytes), availableBytes: Number(availableBytes) };
  },
};
