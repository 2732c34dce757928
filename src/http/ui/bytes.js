// Keys and values are bytes. This spells them as text, and reads that text back, without loss.

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

// What a text field would change or hide, or what would reorder its neighbours. Tabs and line
// feeds are safe, and emoji and some scripts need the joiners.
const HIDDEN = /(?![\t\n\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

// Over a string with one character for each byte: a run of well-formed UTF-8, or a stray byte.
const RUN = new RegExp(
  "((?:[\\0-\\x7f]|[\\xc2-\\xdf][\\x80-\\xbf]" +
    "|(?:\\xe0[\\xa0-\\xbf]|\\xed[\\x80-\\x9f]|[\\xe1-\\xec\\xee\\xef][\\x80-\\xbf])[\\x80-\\xbf]" +
    "|(?:\\xf0[\\x90-\\xbf]|[\\xf1-\\xf3][\\x80-\\xbf]|\\xf4[\\x80-\\x8f])[\\x80-\\xbf]{2}){1,4096})|[^]",
  "g",
);

const NAMED = { "\\": "\\", n: "\n", r: "\r", t: "\t" };

const hex = (byte) => byte.toString(16).padStart(2, "0");

function toBinary(bytes) {
  let binary = "";
  for (let at = 0; at < bytes.length; at += 8192) {
    binary += String.fromCharCode.apply(null, bytes.subarray(at, at + 8192));
  }
  return binary;
}

function fromBinary(binary) {
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}

export const fromText = (text) => encoder.encode(text);
export const fromBase64 = (text) => fromBinary(atob(text));
export const toBase64 = (bytes) => btoa(toBinary(bytes));
export const toQuery = (bytes) => Array.from(bytes, (byte) => `%${hex(byte)}`).join("");
export const equal = (one, other) =>
  one.length === other.length && one.every((byte, at) => byte === other[at]);

// Null if a text field could not show the bytes as they are.
export function toPlain(bytes) {
  const text = decoder.decode(bytes);
  return text.search(HIDDEN) < 0 && equal(fromText(text), bytes) ? text : null;
}

export function toEscaped(bytes) {
  const spell = (hidden) =>
    hidden === "\r" ? "\\r" : Array.from(fromText(hidden), (byte) => `\\x${hex(byte)}`).join("");
  return toBinary(bytes).replace(RUN, (stray, run) =>
    run === undefined
      ? `\\x${hex(stray.charCodeAt(0))}`
      : decoder.decode(fromBinary(run)).replaceAll("\\", "\\\\").replace(HIDDEN, spell),
  );
}

export const toLine = (bytes) => toEscaped(bytes).replaceAll("\n", "\\n").replaceAll("\t", "\\t");

const PREVIEW_BYTES = 200;
export const toPreview = (bytes) =>
  toLine(bytes.subarray(0, PREVIEW_BYTES)) + (bytes.length > PREVIEW_BYTES ? "…" : "");

export function fromEscaped(text) {
  const read = (_, digits, name) => {
    if (digits) return String.fromCharCode(parseInt(digits, 16));
    if (name) return NAMED[name];
    throw new Error("A backslash starts \\n, \\r, \\t or a byte such as \\xff. Write one as \\\\.");
  };
  return fromBinary(toBinary(fromText(text)).replace(/\\(?:x([\da-fA-F]{2})|([\\nrt]))?/g, read));
}
