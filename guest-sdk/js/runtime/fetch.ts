// Gives the engine's `fetch` the standard's redirects, and errors that say where and what.
import { needsHost } from "./phase";
import { withoutValues } from "./values";

const MAX_REDIRECTS = 20;
const CREDENTIALS = ["authorization", "cookie", "proxy-authorization"];
const ABOUT_BODY = ["encoding", "language", "length", "location", "type"].map((name) => `content-${name}`);
const enginesFetch = globalThis.fetch;
const enginesClone = Request.prototype.clone;

// The engine's requests forget their `redirect`.
globalThis.Request = new Proxy(Request, {
  construct: (engines, args, target) =>
    Object.assign(Reflect.construct(engines, args, target), {
      redirect: args[1]?.redirect ?? args[0]?.redirect ?? "follow",
    }),
});
Request.prototype.clone = function () {
  return Object.assign(enginesClone.call(this), { redirect: this.redirect });
};

async function follow(resource: RequestInfo | URL, options: RequestInit): Promise<Response> {
  const given = resource instanceof Request ? resource : undefined;
  const { redirect = given?.redirect, signal = given?.signal } = options;
  const headers = new Headers(options.headers ?? given?.headers);
  let url = new URL(given?.url ?? String(resource));
  if (!/^(https?|blob):$/.test(url.protocol)) throw new TypeError("the URL must begin with http:// or https://");
  let method = options.method ?? given?.method ?? "GET";
  let body = options.body ?? (given?.body && (await given.arrayBuffer()));
  for (let count = 0; ; count++) {
    const response = await enginesFetch(url, { method, headers, body, signal }).catch((error) => {
      // The engine's error is the same for a denial as for a server that is down.
      if (error?.message?.startsWith("NetworkError")) error.message += `: ${url.origin} is denied or unreachable`;
      throw error;
    });
    const { status } = response;
    const location = response.headers.get("location");
    const isRedirect = [301, 302, 303, 307, 308].includes(status);
    if (isRedirect && redirect === "error") throw new TypeError(`${url.origin} redirects, and \`redirect\` is "error"`);
    if (!isRedirect || redirect === "manual" || location === null) {
      return Object.defineProperty(response, "redirected", { value: count > 0 });
    }
    if (count === MAX_REDIRECTS) throw new TypeError(`${url.origin} redirects more than ${MAX_REDIRECTS} times`);
    await response.body?.cancel();

    const next = new URL(location, url);
    if (!/^https?:$/.test(next.protocol)) throw new TypeError(`${url.origin} redirects to a URL that is not HTTP`);
    if (next.origin !== url.origin) CREDENTIALS.forEach((name) => headers.delete(name));
    url = next;
    if (status === 303 ? !/^head$/i.test(method) : status < 303 && /^post$/i.test(method)) {
      [method, body] = ["GET", undefined];
      ABOUT_BODY.forEach((name) => headers.delete(name));
    }
    if (body instanceof ReadableStream) throw new TypeError("a body that is a stream cannot follow a redirect");
  }
}

globalThis.fetch = (resource, options) => {
  needsHost("`fetch`");
  // The engine's error has no stack.
  const failure = new TypeError();
  return follow(resource, options ?? {}).catch((error) => {
    throw error instanceof TypeError ? Object.assign(failure, { message: withoutValues(error.message) }) : error;
  });
};

const enginesJson = Response.prototype.json;
Response.prototype.json = function () {
  const failure = new SyntaxError();
  return enginesJson.call(this).catch((error) => {
    throw error?.name === "SyntaxError" ? Object.assign(failure, { message: error.message }) : error;
  });
};
