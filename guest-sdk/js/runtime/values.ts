// Checks and converts what goes to the host. jco's bindings would trap, wrap around, or send nothing.

const encoder = new globalThis.TextEncoder();
const decoder = new globalThis.TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** The engine's errors quote a header or a URL that is not valid, and either may hold a secret. */
export const withoutValues = (message: string) =>
  message
    .replace(/(Invalid header value) ".*"/s, "$1")
    .replace(/URL constructor: .* is not a valid URL\./s, "Invalid URL");

/** Any value as text for people. */
export function show(value: unknown): string {
  if (typeof value !== "object" || value === null) return String(value);
  if ("stack" in value) return withoutValues(String(value));
  try {
    const json = JSON.stringify(value, (_, part) => (typeof part === "bigint" ? String(part) : part));
    return json === "{}" && Symbol.toStringTag in value ? String(value) : json;
  } catch {
    return Object.prototype.toString.call(value);
  }
}

/** Text, bytes and objects may hold a secret, and the error goes to the log and the sender. */
export function wrong(field: string, wanted: string, value: unknown): TypeError {
  const isPlain = typeof value !== "string" && Object(value) !== value;
  const shown = isPlain ? String(value) : `this ${Object.prototype.toString.call(value).slice(8, -1)}`;
  return new TypeError(`${field} must be ${wanted}, not ${shown}`);
}

export function text(field: string, value: unknown): string {
  if (typeof value === "string") return value;
  if (typeof value === "bigint" || Number.isFinite(value)) return String(value);
  throw wrong(field, "text", value);
}

const isByte = (value: unknown) => typeof value === "number" && (value & 255) === value;

export function bytes(field: string, value: unknown): Uint8Array {
  if (typeof value === "string") return encoder.encode(value);
  if (ArrayBuffer.isView(value)) return new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
  if (value instanceof ArrayBuffer) return new Uint8Array(value);
  if (Array.isArray(value) && value.every(isByte)) return Uint8Array.from(value);
  throw wrong(field, "text or bytes", value);
}

export function optionalBytes(field: string, value: unknown): Uint8Array | undefined {
  return value === undefined || value === null ? undefined : bytes(field, value);
}

export function decode(field: string, value: Uint8Array): string {
  try {
    return decoder.decode(value);
  } catch {
    throw new TypeError(`${field} is not UTF-8 text`);
  }
}

/** Digits in a string count as a number, as they do for jco's bindings. */
export function number(value: unknown): number {
  if (typeof value === "number") return value;
  return typeof value === "bigint" || (typeof value === "string" && /^\d+$/.test(value)) ? Number(value) : NaN;
}

/** Rounds up, so that a key never expires early. */
export function milliseconds(field: string, value: unknown): bigint | undefined {
  if (value === undefined || value === null) return undefined;
  if (typeof value === "bigint" && value === BigInt.asUintN(64, value)) return value;
  if (number(value) >= 0 && number(value) < 2 ** 64) return BigInt(Math.ceil(number(value)));
  throw wrong(field, "a number of milliseconds from 0 to 2^64", value);
}

/** The only option that a call has. A misspelt one must not pass for none. */
export function option(call: string, name: string, options: unknown): unknown {
  if (options === undefined || options === null) return undefined;
  if (Object.getPrototypeOf(options) !== Object.prototype || Object.keys(options).some((key) => key !== name)) {
    throw wrong(`${call}: options`, `{ ${name} }`, options);
  }
  return (options as Record<string, unknown>)[name];
}

/** The bindings have built-ins of their own, so their arrays would fail the author's `instanceof Uint8Array`. */
export function adopt(value: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(value);
}
