// The only ways in which text gets onto the page.

export const byId = (id) => document.getElementById(id);

export function element(tag, text = "") {
  const made = document.createElement(tag);
  made.textContent = text;
  return made;
}

// Leaves the same text alone, so that a selection survives and a screen reader stays quiet.
export function setText(target, text, tone) {
  if (target.textContent !== String(text)) target.textContent = text;
  if (tone && target.dataset.tone !== tone) target.dataset.tone = tone;
}

export function describeMicros(micros) {
  if (micros < 1000) return `${Math.round(micros)} µs`;
  return micros < 1e6 ? `${+(micros / 1e3).toPrecision(3)} ms` : `${+(micros / 1e6).toPrecision(3)} s`;
}
