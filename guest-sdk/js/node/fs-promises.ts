// `node:fs/promises`. Each call has finished by the time that it returns its promise.
import * as fs from "./fs";

// By name, because the two modules import each other.
const promised =
  (name: keyof typeof fs & `${string}Sync`) =>
  (...args: unknown[]) =>
    new Promise((resolve) => resolve(Reflect.apply(fs[name], undefined, args)));

export { constants } from "./fs";
export const readFile = promised("readFileSync");
export const writeFile = promised("writeFileSync");
export const appendFile = promised("appendFileSync");
export const copyFile = promised("copyFileSync");
export const readdir = promised("readdirSync");
export const stat = promised("statSync");
export const lstat = promised("lstatSync");
export const access = promised("accessSync");
export const readlink = promised("readlinkSync");
export const mkdir = promised("mkdirSync");
export const rename = promised("renameSync");
export const unlink = promised("unlinkSync");
export const rmdir = promised("rmdirSync");
export const rm = promised("rmSync");
export * as default from "./fs-promises";
