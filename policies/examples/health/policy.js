// Asks this node's services over HTTP whether they are well. The payload names some; an empty one, all.
/** @import { Message, Reply, Verdict } from "remaphore" */
import { settings } from "remaphore";

/** @type {() => { services: Record<string, string>, timeout_ms: number }} */
const config = () => ({ services: {}, timeout_ms: 3000, ...settings() });

export function checkSettings() {
  const { services, timeout_ms, ...rest } = config();
  const [unknown] = Object.keys(rest);
  if (unknown) throw new Error(`unknown setting \`${unknown}\``);
  if (!(timeout_ms > 0)) throw new Error("timeout_ms must be a number above 0");
  if (Object.keys(services).length === 0) throw new Error("[settings.services] names no service");
  for (const [name, url] of Object.entries(services)) {
    if (!/^https?:\/\//.test(url)) throw new Error(`services.${name} must be an http or https URL`);
  }
}

/** @type {(message: Message) => Verdict} */
export function matches(message) {
  const unknown = wanted(message).find((name) => !Object.hasOwn(config().services, name));
  return unknown ? { refuse: `no service here is called ${unknown}` } : true;
}

/** @type {(message: Message) => Promise<Reply>} */
export async function handle(message) {
  const names = wanted(message);
  const results = await Promise.all(names.map((name) => check(config().services[name])));
  return {
    status: results.every((result) => result === "ok") ? 0 : 1,
    output: names.map((name, index) => `${name}: ${results[index]}`).join("\n"),
  };
}

/** @type {(message: Message) => string[]} */
function wanted(message) {
  return [...new Set(message.text.match(/\S+/g) ?? Object.keys(config().services))];
}

/** @type {(url: string) => Promise<string>} */
function check(url) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, config().timeout_ms, "no answer in time");
    fetch(url)
      .then((response) => resolve(response.ok ? "ok" : `HTTP ${response.status}`))
      .catch(() => resolve("unreachable"))
      .finally(() => clearTimeout(timer));
  });
}
