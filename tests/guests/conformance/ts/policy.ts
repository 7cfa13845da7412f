// Carries out the orders of tests/languages/conformance.rs, with promises wherever there is a choice.
import { readdir, readFile, unlink, writeFile } from "node:fs/promises";
import { commands, log, type Message, messages, node, type Reply, settings, state, type Verdict } from "remaphore";

interface Settings {
  reject?: boolean;
  colour: string;
}

export async function checkSettings(): Promise<void> {
  if (settings<Settings>().reject) throw new Error("told to reject");
}

export async function matches(message: Message): Promise<Verdict> {
  const [order, reason] = message.text.split(" ");
  if (order === "refuse") return { refuse: reason };
  if (order === "run-in-matches") return commands.run("say", { word: "early" }).status === 0;
  return order !== "skip";
}

export async function handle(message: Message): Promise<Reply> {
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
      return settings<Settings>()[first as "colour"];
    case "facts":
      return [node.destination(), node.hostname(), node.kernel(), node.memory().totalBytes].join(" ");
    case "log":
      return log.warn(first);
    case "print":
      return console.log(first);
    case "env":
      return process.env[first] ?? "unset";
    case "read":
      return await readFile(first);
    case "write":
      return await writeFile(first, second);
    case "remove":
      return await unlink(first);
    case "list":
      return (await readdir(first)).join(" ");
    case "get":
      return await request(first);
    case "post":
      return await request(first, { method: "POST", headers: { "x-test": "yes" }, body: second });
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

function describe(message: Message): string {
  const { senderDestination, senderKey, pattern, verb, id, time, wantsReply } = message;
  const seconds = Math.floor(time.getTime() / 1000);
  return [senderDestination, senderKey, pattern, verb, Buffer.from(id).toString("hex"), seconds, wantsReply].join(" ");
}

async function request(url: string, options?: RequestInit): Promise<string> {
  const response = await fetch(url, options);
  return `${response.status} ${await response.text()}`;
}
