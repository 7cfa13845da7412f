// Lets one sender at a time deploy a service. A lock expires, so a deploy that dies does not block the next for ever.
import { log, type Message, type Reply, settings, state, type Verdict } from "remaphore";

interface Settings {
  services: string[];
  minutes: number;
}

export function checkSettings(): void {
  const { services, minutes, ...rest } = settings<Settings>();
  const [unknown] = Object.keys(rest);
  if (unknown) throw new Error(`unknown setting \`${unknown}\``);
  if (!Array.isArray(services) || services.length === 0) throw new Error("services must be a list of names");
  if (typeof minutes !== "number" || minutes <= 0) throw new Error("minutes must be a number above 0");
}

export function matches({ verb, text }: Message): Verdict {
  const { services } = settings<Settings>();
  return verb === "locks" || services.includes(text) || { refuse: `name one of ${services.join(", ")}` };
}

export function handle({ verb, text: service, senderDestination: sender }: Message): Reply {
  const { services, minutes } = settings<Settings>();
  if (verb === "locks") return services.map(describe).join("\n");

  // Each change is one compare-and-swap, so of two senders that ask at once, only one wins.
  const expiry = { ttlMs: minutes * 60_000 };
  const changed =
    verb === "lock"
      ? state.compareAndSwap(service, sender, sender, expiry) ||
        state.compareAndSwap(service, undefined, sender, expiry)
      : state.compareAndSwap(service, sender, undefined);
  if (!changed) return { status: 1, output: describe(service) };
  log.info(`${sender} ${verb}ed ${service}`);
  return `${verb}ed ${service}`;
}

function describe(service: string): string {
  const holder = state.get(service);
  return holder === undefined ? `${service} is free` : `${service} is locked by ${holder}`;
}
