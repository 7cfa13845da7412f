// The everyday calls of `node:fs`, on the folders that the manifest grants. node.d.ts describes them.
import type * as Api from "node:fs";
import type { Datetime, DescriptorStat, DirectoryEntry } from "wasi:filesystem/types@0.2.12";
import { bytes, wrong } from "../runtime/values";
import { at, pathOf, systemError, using } from "./folders";
import { open, read, release, withFile, write } from "./open-files";

export * as default from "./fs";
export * as promises from "./fs-promises";

type Options = { encoding?: BufferEncoding; flag?: string; flush?: boolean };
const optionsOf = (given?: BufferEncoding | Options): Options =>
  typeof given === "string" ? { encoding: given } : (given ?? {});
const isUtf8 = (encoding?: string) => /^utf-?8$/i.test(encoding ?? "utf8");
const codeOf = (error: unknown) => (error as { code?: string }).code;

export const constants: typeof Api.constants = { F_OK: 0, R_OK: 4, W_OK: 2, COPYFILE_EXCL: 1 };
export const openSync: typeof Api.openSync = open;
export const closeSync: typeof Api.closeSync = release;

function opened<T>(file: unknown, flag: string, action: (fd: number) => T): T {
  if (typeof file === "number") return action(file);
  const fd = open(file, flag);
  try {
    return action(fd);
  } finally {
    release(fd);
  }
}

function encoded(data: unknown, encoding?: BufferEncoding): Uint8Array {
  return typeof data === "string" && !isUtf8(encoding) ? Buffer.from(data, encoding) : bytes("the data", data);
}

function slice(view: unknown, offset = 0, length?: number): Uint8Array {
  if (!ArrayBuffer.isView(view)) throw wrong("the buffer", "a Buffer or a typed array", view);
  const end = length === undefined ? view.byteLength : offset + length;
  if (!(offset >= 0 && offset <= end && end <= view.byteLength)) {
    throw new RangeError(`the offset ${offset} and length ${length} must be within the buffer's ${view.byteLength} bytes`);
  }
  return bytes("the buffer", view).subarray(offset, end);
}

export const readSync: typeof Api.readSync = (fd: number, into: unknown, ...rest: any[]) => {
  const { offset = rest[0] ?? 0, length = rest[1], position = rest[2] } =
    typeof rest[0] === "object" && rest[0] ? { offset: 0, ...rest[0] } : {};
  return read(fd, slice(into, offset, length), position);
};

export const writeSync: typeof Api.writeSync = (fd: number, data: unknown, ...rest: any[]) =>
  typeof data === "string"
    ? write(fd, encoded(data, rest[1]), rest[0])
    : write(fd, slice(data, rest[0] ?? 0, rest[1] ?? undefined), rest[2]);

export const readFileSync: typeof Api.readFileSync = (file: unknown, given?: BufferEncoding | Options): any => {
  const { encoding, flag = "r" } = optionsOf(given);
  const data = opened(file, flag, (fd) => {
    // A file may grow meanwhile, and those in /proc claim to be empty.
    let whole = new Uint8Array(fstatSync(fd).size + 4096);
    let count = read(fd, whole);
    while (count === whole.length) {
      const larger = new Uint8Array(count * 2);
      larger.set(whole);
      count += read(fd, larger.subarray(count));
      whole = larger;
    }
    return whole.subarray(0, count);
  });
  // The engine's decoder is native, and Buffer's is not.
  if (encoding && isUtf8(encoding)) return new globalThis.TextDecoder("utf-8", { ignoreBOM: true }).decode(data);
  const buffer = Buffer.from(data.buffer).subarray(0, data.length);
  return encoding ? buffer.toString(encoding) : buffer;
};

export const writeFileSync: typeof Api.writeFileSync = (file, data, given) => {
  const { encoding, flag = "w", flush } = optionsOf(given);
  // Before the file is opened, so that wrong data does not empty it.
  const contents = encoded(data, encoding);
  opened(file, flag, (fd) => {
    write(fd, contents);
    if (flush) withFile("fsync", fd, ({ descriptor }) => descriptor.sync());
  });
};

export const appendFileSync: typeof Api.appendFileSync = (file, data, given) =>
  writeFileSync(file, data, { ...optionsOf(given), flag: optionsOf(given).flag ?? "a" });

export const copyFileSync: typeof Api.copyFileSync = (from, to, mode = 0) =>
  writeFileSync(to, readFileSync(from), { flag: mode & constants.COPYFILE_EXCL ? "wx" : "w" });

const kindOf = ({ type }: DescriptorStat | DirectoryEntry): Api.Kind => ({
  isFile: () => type === "regular-file",
  isDirectory: () => type === "directory",
  isSymbolicLink: () => type === "symbolic-link",
});

function statsOf(stat: DescriptorStat): Api.Stats {
  const ms = (time?: Datetime) => (time ? Number(time.seconds) * 1e3 + time.nanoseconds / 1e6 : 0);
  const times = [stat.dataAccessTimestamp, stat.dataModificationTimestamp, stat.statusChangeTimestamp].map(ms);
  const [[atimeMs, mtimeMs, ctimeMs], [atime, mtime, ctime]] = [times, times.map((time) => new Date(time))];
  return { ...kindOf(stat), size: Number(stat.size), atimeMs, mtimeMs, ctimeMs, atime, mtime, ctime };
}

function stat(symlinkFollow: boolean, path: unknown, options?: { throwIfNoEntry?: boolean }): any {
  try {
    const syscall = symlinkFollow ? "stat" : "lstat";
    return statsOf(at(syscall, path, (folder, rest) => folder.statAt({ symlinkFollow }, rest)));
  } catch (error) {
    if (options?.throwIfNoEntry !== false || codeOf(error) !== "ENOENT") throw error;
  }
}

export const statSync: typeof Api.statSync = stat.bind(null, true);
export const lstatSync: typeof Api.lstatSync = stat.bind(null, false);
export const fstatSync: typeof Api.fstatSync = (fd) => statsOf(withFile("fstat", fd, (file) => file.descriptor.stat()));

export const existsSync: typeof Api.existsSync = (path) => {
  try {
    return Boolean(statSync(path));
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    return false;
  }
};

/** WASI has no such call, so this opens the file to find out. */
export const accessSync: typeof Api.accessSync = (path, mode = 0) => {
  statSync(path);
  try {
    if (mode & (constants.R_OK | constants.W_OK)) release(open(path, mode & constants.W_OK ? "r+" : "r"));
  } catch (error) {
    // The grant is checked first, so this is a folder that may be written.
    if (codeOf(error) !== "EISDIR") throw error;
  }
};

function entriesOf(parentPath: string): Api.Dirent[] {
  return at("scandir", parentPath, (folder, rest) =>
    using(folder.openAt({ symlinkFollow: true }, rest, { directory: true }, { read: true }), (listed) =>
      using(listed.readDirectory(), (stream) => {
        const entries = [];
        for (let entry; (entry = stream.readDirectoryEntry()); ) {
          entries.push({ ...kindOf(entry), name: entry.name, parentPath });
        }
        return entries.sort((a, b) => (a.name < b.name ? -1 : 1));
      }),
    ),
  );
}

type ListOptions = { withFileTypes?: boolean; recursive?: boolean };
export const readdirSync: typeof Api.readdirSync = (path: unknown, options?: ListOptions): any[] => {
  const top = pathOf(path).replace(/(?<=.)\/+$/, "");
  const entries = entriesOf(top);
  for (const entry of options?.recursive ? entries : []) {
    if (entry.isDirectory()) entries.push(...entriesOf(`${entry.parentPath}/${entry.name}`));
  }
  if (options?.withFileTypes) return entries;
  return entries.map(({ parentPath, name }) => `${parentPath}/${name}`.slice(top.length + 1));
};

export const readlinkSync: typeof Api.readlinkSync = (path) =>
  at("readlink", path, (folder, rest) => folder.readlinkAt(rest));

export const mkdirSync: typeof Api.mkdirSync = (given, options) => {
  const path = pathOf(given);
  try {
    at("mkdir", path, (folder, rest) => folder.createDirectoryAt(rest));
    return options?.recursive ? path : undefined;
  } catch (error) {
    if (!options?.recursive) throw error;
    if (existsSync(path) && statSync(path).isDirectory()) return undefined;
    const parent = path.replace(/\/*[^/]+\/*$/, "");
    if (codeOf(error) !== "ENOENT" || parent === "" || parent === path) throw error;
    const first = mkdirSync(parent, options);
    try {
      mkdirSync(path);
    } catch (again) {
      // Another instance may have made it meanwhile.
      if (codeOf(again) !== "EEXIST") throw again;
    }
    return first ?? path;
  }
};

export const renameSync: typeof Api.renameSync = (from, to) => {
  const [target, name] = at("rename", to, (folder, rest) => [folder, rest] as const);
  at("rename", from, (folder, rest) => folder.renameAt(rest, target, name));
};

export const unlinkSync: typeof Api.unlinkSync = (path) =>
  at("unlink", path, (folder, rest) => folder.unlinkFileAt(rest));

export const rmdirSync: typeof Api.rmdirSync = (path) =>
  at("rmdir", path, (folder, rest) => folder.removeDirectoryAt(rest));

export const rmSync: typeof Api.rmSync = (given, options) => {
  // With a slash at its end, a link would pass for the folder that it points to.
  const path = pathOf(given).replace(/(?<=.)\/+$/, "");
  const stats = lstatSync(path, { throwIfNoEntry: !options?.force });
  if (!stats) return;
  if (!stats.isDirectory()) return unlinkSync(path);
  if (!options?.recursive) throw Object.assign(systemError("is-directory", "rm", path), { code: "ERR_FS_EISDIR" });
  for (const name of readdirSync(path)) rmSync(`${path}/${name}`, options);
  rmdirSync(path);
};
