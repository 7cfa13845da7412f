// Answers the `verbs` of policy.toml. bindings/remaphore.d.ts lists what you can import from "remaphore".

/** @param {import("remaphore").Message} message */
export function handle(message) {
  return `Hello, ${message.text}`;
}
