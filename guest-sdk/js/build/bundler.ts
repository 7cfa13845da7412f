// The config of jco's bundler: what an import means, and what the build must refuse.
import { readFileSync, writeFileSync } from "node:fs";
import { lineTable, type SourceMap } from "./line-table";

/** The part of Rolldown's plugin API that is used here. */
interface Bundler {
  resolve(name: string, importer?: string, options?: object): Promise<Resolved | null>;
  getModuleInfo(id: string): { code: string; exports: string[]; importedIds: string[] } | null;
  parse(code: string, options: object): { body: Declaration[] };
}
type Declaration = { id?: { name?: string }; declarations?: Declaration[] };
type Log = { code?: string; id?: string; message: string };
type Plugin = { name?: string; transform?: (code: string, id: string) => unknown };
type Resolved = { id: string; external: boolean; packageJsonPath?: string };
type Output = Record<string, { type: string; code: string; map: SourceMap }>;

const { REMAPHORE_PROJECT: project, REMAPHORE_SOURCE: source, REMAPHORE_INPUTS: inputList } = process.env;
const [policy, sdk] = [`${project}/${source}`, `${project}/bindings/sdk`];
const NODE = new Map([
  ["node:fs", "node/fs.ts"],
  ["node:fs/promises", "node/fs-promises.ts"],
  ["node:process", "node/process.ts"],
]);
const RAW = /^remaphore:policy\/(types|settings|node|log|state|commands|messages)@1\.0\.0$/;
const CHECKED = "\0checked:";
const INSTEAD: [RegExp, string][] = [
  [/^(node:)?child_process$/, 'use `commands` from "remaphore"'],
  [/^(node:)?os$/, 'use `node` from "remaphore"'],
  [/^(node:)?(https?|http2|net|tls|dns|dgram)$/, "sockets are denied, so use `fetch`"],
  [/^(node|jco|remaphore):/, "the sandbox does not offer it"],
  [/^/, "if it is a package, install it with npm"],
];

/** For each module, the first import that led to it. */
const origins = new Map<string, { name: string; importer: string }>();
/** The files of the author and of their packages. */
const inputs = new Set([policy]);
const isAuthors = (id: string) => id.startsWith("/") && !id.startsWith(sdk) && !id.includes("/node_modules/");

function fail(report: string): never {
  // Rolldown's paths are from the folder of entry.ts.
  console.error(`error: ${report.replaceAll("[ ../../../", "[ ").replaceAll('by "api.ts"', 'by "remaphore"')}`);
  // An exception would bury the report under the stacks of Rolldown and jco.
  return (process as unknown as { exit(status: number): never }).exit(1);
}

function placeOf(file: string, isIt: (line: string) => boolean): string {
  const lines = readFileSync(file, "utf8").split("\n");
  const line = lines.findIndex((text) => !/^\s*(\/\/|\/?\*)/.test(text) && isIt(text)) + 1;
  return file.replace(`${project}/`, "") + (line ? `:${line}` : "");
}

function failAsMissing(name: string, importer: string): never {
  let through = { name, importer };
  while (!isAuthors(through.importer) && origins.has(through.importer)) {
    // The author knows jco's adapter by the name of Node's module.
    if (through.importer.startsWith("\0")) name = origins.get(through.importer)!.name;
    through = origins.get(through.importer)!;
  }
  const place = placeOf(through.importer, (line) => line.replace(/['`]/g, '"').includes(`"${through.name}"`));
  const wanted = through.name === name ? `"${name}"` : `"${name}", which "${through.name}" needs`;
  return fail(`${place}: there is no module ${wanted}: ${INSTEAD.find(([names]) => names.test(name))![1]}`);
}

async function resolveId(this: Bundler, name: string, importer: string | undefined, how: { kind: string }) {
  if (importer === undefined || name.startsWith("\0")) return null;
  if (name === "remaphore:source") return policy;
  const raw = RAW.exec(name)?.[1];
  if (raw) return raw === "types" || importer.startsWith(sdk) ? { id: name, external: true } : CHECKED + raw;

  const ours = NODE.get(name) ?? NODE.get(`node:${name}`);
  if (ours) return `${sdk}/${ours}`;

  const found = await this.resolve(name, importer, how);
  // A project's own package of this name comes first.
  if (!found && name === "remaphore") return `${sdk}/runtime/api.ts`;
  if (found) {
    if (!origins.has(found.id) && found.id !== policy) origins.set(found.id, { name, importer });
    if (inputs.has(importer) && found.id.startsWith("/") && !found.id.startsWith(sdk)) {
      inputs.add(found.id).add(found.packageJsonPath ?? policy);
    }
  } else if (!name.startsWith(".") && (how.kind === "import-statement" || isAuthors(importer))) {
    // A package may `require` what it can do without.
    failAsMissing(name, importer);
  }
  return found;
}

/** Code on the raw bindings gets the same checks of its arguments as code on the SDK. */
function load(id: string): string | null {
  if (!id.startsWith(CHECKED)) return null;
  const name = id.slice(CHECKED.length);
  const functions = {
    settings: "json",
    node: "destination, hostname, os, kernel, uptimeSeconds, load, memory",
    log: "write",
    state: "get, set, compareAndSwap, keys",
    commands: "run",
    messages: "send",
  }[name];
  const reserved = name === "state" ? "const remove = state.delete; export { remove as delete };" : "";
  const host = JSON.stringify(`${sdk}/runtime/host.ts`);
  return `import { ${name} } from ${host}; export const { ${functions} } = ${name}; ${reserved}`;
}

/** jco's adapters for most of Node's modules call a host of jco's own, which a listener is not. */
function checkAdapters(bundler: Bundler): void {
  for (const id of [policy, ...origins.keys()]) {
    const missing = bundler.getModuleInfo(id)?.importedIds.find((name) => name.startsWith("jco:node/"));
    if (missing) failAsMissing(missing, id);
  }
}

/** A `matches` that is written and not exported would let every message through. */
function checkForgottenExports(bundler: Bundler): void {
  const { code, exports } = bundler.getModuleInfo(policy)!;
  if (exports.includes("handler")) return;
  const { body } = bundler.parse(code, { lang: source === "policy.ts" ? "ts" : "js" });
  const declared = body.flatMap((node) => node.declarations ?? [node]).map(({ id }) => id?.name);
  for (const name of ["handle", "matches", "checkSettings"]) {
    if (declared.includes(name) && !exports.includes(name)) {
      const place = placeOf(policy, (line) => new RegExp(`^\\S.*\\b${name}\\b`).test(line));
      fail(`${place}: \`${name}\` is not exported, so it would never run: export it, or rename it`);
    }
  }
}

/** The project's tsconfig.json and those that it extends decide what an import means. */
async function noteConfigs(bundler: Bundler, name: string, importer: string): Promise<void> {
  const config = (await bundler.resolve(name, importer))?.id;
  if (!config?.endsWith(".json") || inputs.has(config)) return;
  inputs.add(config);
  const bases = /"extends"\s*:\s*("[^"]*"|\[[^\]]*\])/.exec(readFileSync(config, "utf8"))?.[1] ?? "";
  for (const [, base] of bases.matchAll(/"([^"]*)"/g)) await noteConfigs(bundler, base, config);
}

async function buildEnd(this: Bundler, error?: Error): Promise<void> {
  if (error) fail(error.message);
  checkAdapters(this);
  checkForgottenExports(this);
  await noteConfigs(this, "./tsconfig.json", policy);
  writeFileSync(inputList!, [...inputs].join("\n"));
}

/** jco's plugins edit code in place and give no source map, which would lose the lines of the whole file. */
function options({ plugins }: { plugins: Plugin[] }): void {
  for (const plugin of plugins.flat(Infinity)) {
    const { name, transform } = plugin;
    if (!name?.startsWith("jco-") || typeof transform !== "function") continue;
    plugin.transform = function (code, id) {
      const edited = transform.call(this, code, id);
      return typeof edited === "string" ? { code: edited, map: null } : edited;
    };
  }
}

function generateBundle(_: unknown, output: Output): void {
  for (const [name, file] of Object.entries(output)) {
    if (name.endsWith(".map")) delete output[name];
    if (file.type !== "chunk") continue;
    const table = lineTable(file.map, (path) => (inputs.has(path) ? path.replace(`${project}/`, "") : undefined));
    // A function is hoisted, so this can come last, where it moves no line.
    file.code += `\nfunction remaphoreLineTable() { return ${JSON.stringify(JSON.stringify(table))}; }\n`;
  }
}

/** Otherwise the call would fail at run time, as one of `(void 0)`. */
function onLog(_: string, { code, id, message }: Log): void {
  const name = /`(\w+)` will always be undefined.*node\/fs(-promises)?\.ts/.exec(message)?.[1];
  if (code !== "IMPORT_IS_UNDEFINED" || !name || !id || !isAuthors(id)) return;
  const place = placeOf(id, (line) => line.includes(`.${name}`));
  fail(`${place}: node:fs has no \`${name}\` here: there are no callbacks or streams, only Sync calls and promises`);
}

// jco would bury the cause of a failure under its own stack and those of its tools.
const printError = console.error;
console.error = (...parts) => {
  const { message } = parts.find((part) => part instanceof Error) ?? {};
  if (message) fail(/^uncaught exception: (.*)/m.exec(message)?.[1] ?? message);
  printError(...parts);
};

export default {
  plugins: [{ name: "remaphore", options, onLog, resolveId, load, buildEnd, generateBundle }],
  // It would warn of the `await` at the top of entry.ts.
  checks: { toleratedTransform: false },
  transform: {
    define: { REMAPHORE_SOURCE: JSON.stringify(source) },
    inject: { process: [`${sdk}/node/process.ts`, "default"] },
  },
  output: {
    sourcemap: "hidden",
    sourcemapPathTransform: (path: string, map: string) =>
      decodeURIComponent(new URL(escapePath(path), `file://${escapePath(map)}`).pathname),
  },
};

function escapePath(path: string): string {
  return path.split("/").map(encodeURIComponent).join("/");
}
