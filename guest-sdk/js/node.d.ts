// The part of Node's API that a policy can use. Leave this file out of your config if you use @types/node.

type BufferEncoding = "utf8" | "utf-8" | "ascii" | "latin1" | "binary" | "utf16le" | "hex" | "base64" | "base64url";

interface Buffer extends Uint8Array<ArrayBuffer> {
  toString(encoding?: BufferEncoding, start?: number, end?: number): string;
  subarray(start?: number, end?: number): Buffer;
  equals(other: Uint8Array): boolean;
}

declare const Buffer: {
  from(text: string, encoding?: BufferEncoding): Buffer;
  from(bytes: ArrayLike<number> | ArrayBuffer): Buffer;
  alloc(size: number): Buffer;
  concat(parts: readonly Uint8Array[]): Buffer;
  byteLength(text: string, encoding?: BufferEncoding): number;
  isBuffer(value: unknown): value is Buffer;
};

declare const process: {
  /** The variables that the manifest's `env` grants. Read them inside a function. */
  env: Record<string, string | undefined>;
};

declare module "node:fs" {
  type Position = number | null;
  type Range = [offset?: number, length?: number, position?: Position];
  type RangeOptions = { offset?: number; length?: number; position?: Position };
  export type Path = string | URL;
  export type Encoded = BufferEncoding | { encoding: BufferEncoding; flag?: string };
  type WriteOptions = BufferEncoding | { encoding?: BufferEncoding; flag?: string; flush?: boolean };

  export interface Kind {
    isFile(): boolean;
    isDirectory(): boolean;
    isSymbolicLink(): boolean;
  }
  export interface Dirent extends Kind {
    name: string;
    parentPath: string;
  }
  export interface Stats extends Kind, Record<"atime" | "mtime" | "ctime", Date> {
    size: number;
    atimeMs: number;
    mtimeMs: number;
    ctimeMs: number;
  }

  export const constants: Record<"F_OK" | "R_OK" | "W_OK" | "COPYFILE_EXCL", number>;
  export function readFileSync(file: Path | number, options: Encoded): string;
  export function readFileSync(file: Path | number, options?: { flag?: string }): Buffer;
  export function writeFileSync(file: Path | number, data: string | ArrayBufferView, options?: WriteOptions): void;
  export function appendFileSync(file: Path | number, data: string | ArrayBufferView, options?: WriteOptions): void;
  export function copyFileSync(from: Path, to: Path, mode?: number): void;
  export function readdirSync(path: Path, options: { withFileTypes: true; recursive?: boolean }): Dirent[];
  export function readdirSync(path: Path, options?: { recursive?: boolean }): string[];
  export function statSync(path: Path): Stats;
  export function statSync(path: Path, options: { throwIfNoEntry?: boolean }): Stats | undefined;
  export const lstatSync: typeof statSync;
  export function existsSync(path: Path): boolean;
  export function accessSync(path: Path, mode?: number): void;
  export function readlinkSync(path: Path): string;
  export function mkdirSync(path: Path, options?: { recursive?: boolean }): string | undefined;
  export function renameSync(from: Path, to: Path): void;
  export function unlinkSync(path: Path): void;
  export function rmdirSync(path: Path): void;
  export function rmSync(path: Path, options?: { recursive?: boolean; force?: boolean }): void;
  export function openSync(path: Path, flag?: string): number;
  export function readSync(fd: number, into: ArrayBufferView, ...range: Range): number;
  export function readSync(fd: number, into: ArrayBufferView, options: RangeOptions): number;
  export function writeSync(fd: number, text: string, position?: Position, encoding?: BufferEncoding): number;
  export function writeSync(fd: number, bytes: ArrayBufferView, ...range: Range): number;
  export function fstatSync(fd: number): Stats;
  export function closeSync(fd: number): void;
  export * as promises from "node:fs/promises";
}

declare module "node:fs/promises" {
  import * as fs from "node:fs";
  type Promised<F extends (...args: any) => unknown> = (...args: Parameters<F>) => Promise<ReturnType<F>>;

  export const constants: typeof fs.constants;
  export function readFile(path: fs.Path, options: fs.Encoded): Promise<string>;
  export function readFile(path: fs.Path, options?: { flag?: string }): Promise<Buffer>;
  export const writeFile: Promised<typeof fs.writeFileSync>;
  export const appendFile: Promised<typeof fs.appendFileSync>;
  export const copyFile: Promised<typeof fs.copyFileSync>;
  export function readdir(path: fs.Path, options: { withFileTypes: true; recursive?: boolean }): Promise<fs.Dirent[]>;
  export function readdir(path: fs.Path, options?: { recursive?: boolean }): Promise<string[]>;
  export function stat(path: fs.Path): Promise<fs.Stats>;
  export const lstat: typeof stat;
  export const access: Promised<typeof fs.accessSync>;
  export const readlink: Promised<typeof fs.readlinkSync>;
  export const mkdir: Promised<typeof fs.mkdirSync>;
  export const rename: Promised<typeof fs.renameSync>;
  export const unlink: Promised<typeof fs.unlinkSync>;
  export const rmdir: Promised<typeof fs.rmdirSync>;
  export const rm: Promised<typeof fs.rmSync>;
}

declare module "fs" {
  export * from "node:fs";
}

declare module "fs/promises" {
  export * from "node:fs/promises";
}

// The build says whether one of the others is there.
declare module "node:*";
