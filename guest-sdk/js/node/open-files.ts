// Open files, under the numbers that `openSync` gives.
import type { Descriptor } from "wasi:filesystem/types@0.2.12";
import { number, wrong } from "../runtime/values";
import { at, attempt, close, pathOf, systemError, using } from "./folders";

interface OpenFile {
  descriptor: Descriptor;
  path: string;
  position: number;
  appends: boolean;
}

const files = new Map<number, OpenFile>();
let nextNumber = 3;

export function open(path: unknown, flag: unknown = "r"): number {
  if (typeof flag !== "string" || !/^(r|[wa]x?)\+?$/.test(flag)) {
    throw wrong("the flag", "r, w, wx, a or ax, with or without +", flag);
  }
  const how = { create: flag[0] !== "r", truncate: flag[0] === "w", exclusive: flag.includes("x") };
  const access = { read: flag[0] === "r" || flag.endsWith("+"), write: flag !== "r" };
  const descriptor = at("open", path, (folder, rest) => folder.openAt({ symlinkFollow: true }, rest, how, access));
  files.set(nextNumber, { descriptor, path: pathOf(path), position: 0, appends: flag[0] === "a" });
  return nextNumber++;
}

export function withFile<T>(syscall: string, fd: number, action: (file: OpenFile) => T): T {
  const file = files.get(fd);
  if (!file) throw systemError("bad-descriptor", syscall);
  return attempt(syscall, file.path, () => action(file));
}

export function release(fd: number): void {
  withFile("close", fd, (file) => close(file.descriptor));
  files.delete(fd);
}

/** Undefined for the file's own position. */
function offsetOf(position: unknown): number | undefined {
  if (position === undefined || position === null || number(position) === -1) return undefined;
  if (Number.isSafeInteger(number(position)) && number(position) >= 0) return number(position);
  throw wrong("the position", "a whole number from 0", position);
}

/** Fills `into` as far as the file goes, and returns the count. */
export function read(fd: number, into: Uint8Array, position?: unknown): number {
  return withFile("read", fd, (file) => {
    if (file.descriptor.stat().type === "directory") throw systemError("is-directory", "read", file.path);
    const offset = offsetOf(position);
    let count = 0;
    while (count < into.length) {
      const [part] = file.descriptor.read(BigInt(into.length - count), BigInt((offset ?? file.position) + count));
      if (part.length === 0) break;
      into.set(part, count);
      count += part.length;
    }
    if (offset === undefined) file.position += count;
    return count;
  });
}

export function write(fd: number, data: Uint8Array, position?: unknown): number {
  return withFile("write", fd, (file) => {
    const offset = offsetOf(position);
    let count = 0;
    if (file.appends) {
      // Unlike a write at the file's size, this loses nothing when two instances append at once.
      using(file.descriptor.appendViaStream(), (stream) => {
        while (count < data.length) {
          const part = data.subarray(count, count + Number(stream.checkWrite()));
          stream.write(part);
          stream.blockingFlush();
          count += part.length;
        }
      });
    }
    while (count < data.length) {
      count += Number(file.descriptor.write(data.subarray(count), BigInt((offset ?? file.position) + count)));
    }
    if (offset === undefined) file.position += count;
    return count;
  });
}
