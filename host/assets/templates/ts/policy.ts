// Answers the `verbs` of policy.toml. bindings/remaphore.d.ts lists what you can import from "remaphore".
import type { Message, Reply } from "remaphore";

export function handle(message: Message): Reply {
  return `Hello, ${message.text}`;
}
