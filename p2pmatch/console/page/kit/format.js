// Numbers, times and names as people read them.

const NONE = "–";
const digits = (value, most) => value.toLocaleString("en", { maximumSignificantDigits: most });

export const count = (value) => (value == null ? NONE : Math.round(value).toLocaleString("en"));
export const cost = (value) => (value == null ? NONE : value.toFixed(3));
export const percent = (share) => (share == null ? NONE : `${Math.round(share * 100)}%`);
export const plural = (number, one, many = `${one}s`) =>
  `${count(number)} ${number === 1 ? one : many}`;
export const clock = (epoch) => new Date(epoch * 1000).toLocaleTimeString("en-GB");
export const moment = (epoch) =>
  `${new Date(epoch * 1000).toLocaleDateString("sv")} ${clock(epoch)}`;
export const compact = (value) =>
  value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

export function number(value) {
  if (typeof value !== "number") return value ?? NONE;
  return Math.abs(value) >= 1000 ? count(value) : digits(value, 3);
}

export function seconds(value) {
  if (value == null) return NONE;
  return value && Math.abs(value) < 1
    ? `${digits(value * 1000, value < 0.01 ? 2 : 3)} ms`
    : `${number(value)} s`;
}

export function bytes(value) {
  if (value == null) return NONE;
  const power = Math.max(0, Math.min(3, Math.floor(Math.log10(value) / 3)));
  return `${digits(value / 1000 ** power, 3)} ${["B", "kB", "MB", "GB"][power]}`;
}

/** A passing originator has a random name, which tells a reader nothing. */
export const namingOriginator = (text) => text.replaceAll(/~[0-9a-f]{10}/g, "originator");

export function clip(text, longest) {
  const letters = [...text];
  return letters.length > longest ? `${letters.slice(0, longest - 1).join("")}…` : text;
}
