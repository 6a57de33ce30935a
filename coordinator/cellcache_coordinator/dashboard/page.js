// Small helpers for the page. Text always goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

export function onThemeChange(redraw) {
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
}

export const percent = (share) => `${share > 0 ? "+" : ""}${(100 * share).toFixed(1)} %`;

export const counted = (number) => number.toLocaleString("en");

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Rebuilds a list only when its data changed, and keeps the keyboard's place in it.
export function fill(id, data, build) {
  const list = byId(id);
  const stamp = JSON.stringify(data);
  if (list.stamp === stamp) return;
  const focused = [...list.querySelectorAll("button")].indexOf(document.activeElement);
  list.stamp = stamp;
  list.replaceChildren(...data.flatMap(build));
  list.querySelectorAll("button")[focused]?.focus({ preventScroll: true });
}
