// Carries out the orders of tests/languages/conformance.rs, with no promise wherever there is a choice.
/** @import { Message, Reply, Verdict } from "remaphore" */
import fs from "fs";
import { commands, log, messages, node, settings, state } from "remaphore";

export function checkSettings() {
  if (settings().reject) throw new Error("told to reject");
}

/** @type {(message: Message) => Verdict} */
export function matches(message) {
  const [order, reason] = message.text.split(" ");
  if (order === "refuse") return { refuse: reason };
  if (order === "run-in-matches") return commands.run("say", { word: "early" }).status === 0;
  return order !== "skip";
}

/** @type {(message: Message) => Reply | Promise<Reply>} */
export function handle(message) {
  const [order, first, second, third] = message.text.split(" ");
  switch (order) {
    case "echo":
      return first;
    case "bytes":
      return Uint8Array.of(0xff, 0, 0xfe);
    case "status":
      return { status: Number(first), output: "text" };
    case "nothing":
      return;
    case "fail":
      throw new Error("told to fail");
    case "crash":
      return first.toUpperCase(); // CRASH
    case "message":
      return describe(message);
    case "setting":
      return settings()[first];
    case "facts":
      return [node.destination(), node.hostname(), node.kernel(), node.memory().totalBytes].join(" ");
    case "log":
      return log.warn(first);
    case "print":
      return console.log(first);
    case "env":
      return process.env[first] ?? "unset";
    case "read":
      return fs.readFileSync(first);
    case "write":
      return fs.writeFileSync(first, second);
    case "remove":
      return fs.unlinkSync(first);
    case "list":
      return fs.readdirSync(first).join(" ");
    case "get":
      return request(first);
    case "post":
      return request(first, { method: "POST", headers: { "x-test": "yes" }, body: second });
    case "load":
      return state.get(first) ?? "none";
    case "store":
      return state.set(first, second);
    case "store-for":
      return state.set(first, second, { ttlMs: Number(third) * 1000 });
    case "delete":
      return state.delete(first);
    case "keys":
      return state.keys(first).join(" ");
    case "swap":
      return String(state.compareAndSwap(first, second, third));
    case "run":
      return commands.run(first, { word: second });
    case "send":
      return messages.send(first, second, third);
    default:
      throw new Error("unknown order");
  }
}

/** @param {Message} message */
function describe(message) {
  const { senderDestination, senderKey, pattern, verb, id, time, wantsReply } = message;
  const seconds = Math.floor(time.getTime() / 1000);
  return [senderDestination, senderKey, pattern, verb, Buffer.from(id).toString("hex"), seconds, wantsReply].join(" ");
}

/** @type {(url: string, options?: RequestInit) => Promise<string>} */
async function request(url, options) {
  const response = await fetch(url, options);
  return `${response.status} ${await response.text()}`;
}
