// Finds the granted folder that holds a path, and gives WASI's errors the codes that Node has.
import { getDirectories } from "wasi:filesystem/preopens@0.2.12";
import { type Descriptor, filesystemErrorCode } from "wasi:filesystem/types@0.2.12";
import { needsHost } from "../runtime/phase";
import { wrong } from "../runtime/values";

const CODES: Record<string, [code: string, meaning: string]> = {
  ungranted: ["EACCES", "permission denied: no grant covers the path"],
  access: ["EACCES", "permission denied"],
  "bad-descriptor": ["EBADF", "bad file descriptor"],
  busy: ["EBUSY", "resource busy or locked"],
  "cross-device": ["EXDEV", "cross-device link not permitted"],
  exist: ["EEXIST", "file already exists"],
  "file-too-large": ["EFBIG", "file too large"],
  "illegal-byte-sequence": ["EILSEQ", "illegal byte sequence"],
  "insufficient-space": ["ENOSPC", "no space left on device"],
  invalid: ["EINVAL", "invalid argument"],
  "is-directory": ["EISDIR", "illegal operation on a directory"],
  loop: ["ELOOP", "too many symbolic links encountered"],
  "name-too-long": ["ENAMETOOLONG", "name too long"],
  "no-entry": ["ENOENT", "no such file or directory"],
  "not-directory": ["ENOTDIR", "not a directory"],
  "not-empty": ["ENOTEMPTY", "directory not empty"],
  "not-permitted": ["EPERM", "operation not permitted"],
  quota: ["EDQUOT", "disk quota exceeded"],
  "read-only": ["EROFS", "read-only file system"],
  unsupported: ["ENOTSUP", "operation not supported"],
};

export function systemError(cause: string, syscall: string, path?: string): Error {
  const [code, meaning] = CODES[cause] ?? ["EIO", `i/o error (${cause})`];
  const error = new Error(`${code}: ${meaning}, ${syscall}${path === undefined ? "" : ` '${path}'`}`);
  return Object.assign(error, { code, syscall, path });
}

export function attempt<T>(syscall: string, path: string | undefined, action: () => T): T {
  try {
    return action();
  } catch (error) {
    const { payload } = error as { payload?: any };
    if (payload === undefined) throw error;
    // A stream has errors of its own.
    const cause = typeof payload === "string" ? payload : payload.val && filesystemErrorCode(payload.val);
    throw systemError(cause ?? "io", syscall, path);
  }
}

export function pathOf(path: unknown): string {
  if (typeof path === "string") return path;
  if (path instanceof URL && path.protocol === "file:") return decodeURIComponent(path.pathname);
  throw wrong("the path", "text or a file: URL", path);
}

export const partsOf = (path: string) => path.split("/").filter((part) => part !== "" && part !== ".");

let granted: [Descriptor, string[]][] | undefined;

/** Runs `action` on the deepest granted folder above the path. A relative path starts at `/`. */
export function at<T>(syscall: string, given: unknown, action: (folder: Descriptor, rest: string) => T): T {
  needsHost("`node:fs`");
  granted ??= getDirectories()
    .map(([folder, name]): [Descriptor, string[]] => [folder, partsOf(name)])
    .sort(([, a], [, b]) => a.length - b.length);
  const path = pathOf(given);
  const parts = partsOf(path);
  const found = granted.findLast(([, prefix]) => prefix.every((part, index) => part === parts[index]));
  if (path === "" || !found) throw systemError(path === "" ? "no-entry" : "ungranted", syscall, path);
  const rest = (parts.slice(found[1].length).join("/") || ".") + (path.endsWith("/") ? "/" : "");
  return attempt(syscall, path, () => action(found[0], rest));
}

/** The bindings may have a `Symbol.dispose` where the engine has none. */
export function close(resource: any): void {
  resource[Symbol.dispose ?? Symbol.for("dispose")]();
}

export function using<R, T>(resource: R, action: (resource: R) => T): T {
  try {
    return action(resource);
  } finally {
    close(resource);
  }
}
