// Puts errors in the author's terms. The engine knows only the lines of the bundle.
import type { LineTable } from "../build/line-table";
import { show } from "./values";

/** The bundler appends it. */
declare function remaphoreLineTable(): string;

let table: LineTable | undefined;

/** Keeps the frames of the author and of their packages, as `function@file:line`. */
function translate(stack: string): string {
  table ??= JSON.parse(remaphoreLineTable()) as LineTable;
  let frames = "";
  for (const [, name, line, column] of stack.matchAll(/^(.*)@.*\bentry\.js:(\d+):(\d+)$/gm)) {
    const places = table[Number(line)];
    if (places) frames += `${name}@${(places.findLast(([start]) => start <= Number(column)) ?? places[0])[1]}\n`;
  }
  return frames;
}

const engines = Object.getOwnPropertyDescriptor(globalThis.Error.prototype, "stack")!;
Object.defineProperty(globalThis.Error.prototype, "stack", {
  ...engines,
  get() {
    return translate(engines.get!.call(this));
  },
});

function framesOf(error: unknown): string[] {
  const stack = String((error as Error | undefined)?.stack ?? "");
  return (/\bentry\.js:\d+:\d/.test(stack) ? translate(stack) : stack).match(/^.*@.*:\d+$/gm) ?? [];
}

/** The `file:line` of each frame, innermost first. */
function placesOf(error: unknown): string[] {
  return framesOf(error).map((frame) => frame.slice(frame.indexOf("@") + 1));
}

export function traceOf(error: unknown): string {
  return [show(error), ...framesOf(error).map((frame) => `    at ${frame}`)].join("\n");
}

const isAuthors = (place: string) => !place.includes("node_modules/");

/** Whether it was the author's code, and not a package's, that made the call. */
export const isFromAuthor = (error: Error) => placesOf(error).slice(0, 1).some(isAuthors);

/** Logs the whole trace, and returns one line for the sender. `fallback` is the place of an error that has none. */
export function report(error: unknown, fallback: string): string {
  if (typeof error === "string") return error;
  const chain: any[] = [error];
  while (chain.at(-1)?.cause !== undefined && chain.length < 8) chain.push(chain.at(-1).cause);
  const places = chain.flatMap(placesOf);
  if (places.length > 0) globalThis.console.error(chain.map(traceOf).join("\ncaused by "));
  const causes = chain.map((link) => show(link).replace(/^(Host)?Error: /, ""));
  return `${places.find(isAuthors) ?? fallback}: ${causes.join(": ")}`;
}
