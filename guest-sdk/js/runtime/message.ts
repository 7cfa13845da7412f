// The message that a policy is asked about. Each part is copied from the host only when it is used.
import type { Message } from "remaphore";
import type { Message as RawMessage } from "remaphore:policy/types@1.0.0";
import { adopt, decode } from "./values";

let raw: RawMessage;
let payload: Uint8Array | undefined;
let ownPayload: Uint8Array<ArrayBuffer> | undefined;
let text: string | undefined;

// An instance sees one message, so one object serves both `matches` and `handle`.
const message: Message = {
  get verb() {
    return raw.verb();
  },
  get payload() {
    return (ownPayload ??= adopt((payload ??= raw.payload())));
  },
  get text() {
    return (text ??= decode("the payload", (payload ??= raw.payload())));
  },
  get id() {
    return adopt(raw.id());
  },
  get pattern() {
    return raw.pattern();
  },
  get senderKey() {
    return raw.senderKey();
  },
  get senderDestination() {
    return raw.senderDestination();
  },
  get time() {
    return new Date(Number(raw.timeNs() / BigInt(1e6)));
  },
  get wantsReply() {
    return raw.wantsReply();
  },
};

export function messageFrom(borrowed: RawMessage): Message {
  raw = borrowed;
  return message;
}
