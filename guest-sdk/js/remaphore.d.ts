/** What a policy is given, what it returns, and what the host offers it. */
declare module "remaphore" {
  /** Text stands for its UTF-8 bytes. */
  export type Data = string | ArrayBuffer | ArrayBufferView;

  /** A message whose peer, signature, time and verb the host has checked. */
  export interface Message {
    /** What the sender wants, such as `restart`. */
    readonly verb: string;
    /** Any bytes, which need not be text. */
    readonly payload: Uint8Array<ArrayBuffer>;
    /** The payload as text. Throws if it is not UTF-8. */
    readonly text: string;
    /** Up to 12 bytes: random, or what the sender's `-u` stands for. */
    readonly id: Uint8Array<ArrayBuffer>;
    /** The destination pattern that the message was sent to, such as `**`. */
    readonly pattern: string;
    /** The sender's public key, in base58. */
    readonly senderKey: string;
    /** The sender's name: the destination on the first line with its key in this node's config. */
    readonly senderDestination: string;
    /** When it was sent, by the sender's clock. */
    readonly time: Date;
    /** Whether the sender waits for the reply. If not, the host drops it. */
    readonly wantsReply: boolean;
  }

  /** What `matches` returns. True accepts, false skips, and a refusal gives the sender -2 and the reason. */
  export type Verdict = boolean | { refuse: string };

  /** What `handle` returns. The status is from 0 to 255, and 0 if there is none. */
  export type Reply = Data | { status: number; output?: Data } | { output: Data } | void;

  /** Thrown when the host does not do what was asked. */
  export class HostError extends Error {
    constructor(code: HostError["code"], message: string);
    /** `denied` for a missing grant, `invalid` for a wrong argument, and `limit` for a bound that was reached. */
    readonly code: "denied" | "invalid" | "limit" | "other";
  }

  /** The manifest's `[settings]`. Nothing checks that they fit `T`: do that in `checkSettings`. */
  export function settings<T = Record<string, any>>(): NoInfer<T>;

  export interface Expiry {
    /** The key expires this many milliseconds from now. With none, it stays until it is deleted. */
    ttlMs?: number | undefined;
  }

  /** The policy's own keys and values, which outlast a message. Needs `state = true`. */
  export const state: {
    /** The value as text, or undefined if the key is absent or has expired. Throws if it is not UTF-8. */
    get(key: string): string | undefined;
    getBytes(key: string): Uint8Array<ArrayBuffer> | undefined;
    /** Sets the value, and replaces the expiry. */
    set(key: string, value: Data, options?: Expiry): void;
    /** An absent key is no error. */
    delete(key: string): void;
    /** Atomically puts `value` in place if the key holds `expected`. Undefined stands for an absent key. */
    compareAndSwap(key: string, expected: Data | undefined, value: Data | undefined, options?: Expiry): boolean;
    /** Atomically stores and returns what `change` makes of the text. After a race, `change` runs again. */
    update<T extends Data>(key: string, change: (old: string | undefined) => T, options?: Expiry): T;
    /** The keys that begin with `prefix`, in order. */
    keys(prefix?: string): string[];
  };

  /** How a command ended. `handle` may return it as its reply. */
  export interface Outcome {
    /** Its exit status, or -1 if a signal ended it. */
    readonly status: number;
    /** The first 1 MiB of its standard output and standard error together. */
    readonly output: Uint8Array<ArrayBuffer>;
    /** The output as text, with U+FFFD for what is not UTF-8. */
    readonly text: string;
    /** The size of all that it wrote. */
    readonly outputBytes: number;
  }

  /** The programs under `[grants.commands]`. They run outside the sandbox, and only during `handle`. */
  export const commands: {
    /** Fills the command's slots, runs it and waits for it. A status other than 0 is no error. */
    run(name: string, slots?: Record<string, string | number>): Outcome;
  };

  /** Messages of the policy's own, signed by the host. Needs `send`, and works only during `handle`. */
  export const messages: {
    /** Sends a message that asks for no reply. `id` is read as `-u` is, and is random if there is none. */
    send(pattern: string, verb: string, payload?: Data, options?: { id?: Data | undefined }): void;
  };

  /** The listener's log. Only `remaphorectl policy run` shows `debug`. */
  export const log: Record<"debug" | "info" | "warn" | "error", (...values: unknown[]) => void>;

  /** Facts about the node. They need no grant. */
  export const node: {
    /** The destination that this listener answers to. It is empty during `checkSettings`. */
    destination(): string;
    hostname(): string;
    /** Such as `Debian GNU/Linux 12 (bookworm)`. */
    os(): string;
    /** The kernel's release, such as `6.1.0-18-amd64`. */
    kernel(): string;
    uptimeSeconds(): number;
    /** Load averages over 1, 5 and 15 minutes. */
    load(): { one: number; five: number; fifteen: number };
    /** The node's memory, not the policy's. */
    memory(): { totalBytes: number; availableBytes: number };
  };
}
