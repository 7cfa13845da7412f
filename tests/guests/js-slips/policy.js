// A policy in the style of release 0.1 that runs its payload as code, for tests/languages/javascript.rs.
import fs from "node:fs";
import { join } from "node:path";
import * as sdk from "remaphore";
import * as commands from "remaphore:policy/commands@1.0.0";
import * as log from "remaphore:policy/log@1.0.0";
import * as messages from "remaphore:policy/messages@1.0.0";
import * as state from "remaphore:policy/state@1.0.0";
import library from "library";
import own from "./own/index.js";
import shared from "../shared.json";
import { files } from "./files.js";

// jco rewrites a file that has such a pattern, which must not cost the file its line numbers.
const letter = /\p{L}/u;
const { env } = process;

function crash() {
  throw new RangeError("boom"); // CRASH
}

function run(message) {
  const raw = { commands, log, messages, state };
  const names = { sdk, raw, fs, join, library, own, shared, files, letter, env, crash };
  const code = new TextDecoder().decode(message.payload());
  return new Function(...Object.keys(names), `return ${code}`)(...Object.values(names)); // RUN
}

export const handler = {
  checkSettings() {},
  matches: (message) => (message.verb() === "matches" ? run(message) : { tag: "accept" }),
  handle: run,
};
