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

export const share = (part) => `${(100 * part).toFixed(1)} %`;

export function bytes(count) {
  const rounded = Number(count.toPrecision(3));
  const power = Math.min(5, Math.floor(Math.log10(Math.max(rounded, 1)) / 3));
  return `${Number((rounded / 1000 ** power).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB", "PB"][power]}`;
}

export function span(seconds) {
  const [unit, length] = [["d", 86400], ["h", 3600], ["min", 60]].find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.max(0, Math.round(seconds / length))} ${unit}`;
}

export const slices = (count) => `${counted(count)} ${count === 1 ? "slice" : "slices"}`;

// Each name with the number of its slices among the ids, or 0 for a whole copy.
export function byObject(ids) {
  const found = new Map();
  for (const id of ids) {
    const key = /^((?:\/|https?:\/\/)[^#]*)#bytes=\d+-\d+$/.exec(id)?.[1];
    const group = key ? `${key}#bytes=` : id;
    found.set(group, [key ?? id, key ? (found.get(group)?.[1] ?? 0) + 1 : 0]);
  }
  return [...found.values()];
}

export const withSlices = (label, count) => (count ? `${label} (${slices(count)})` : label);

// Mostly the end is kept, as that is where URLs differ.
export const shortened = (name, width = 48) => (name.length <= width ? name : `${name.slice(0, width / 4)}…${name.slice(1 - 0.75 * width)}`);

// Long names lose the folders that all of them have.
export function toldApart(names, width = 24) {
  const long = names.filter((name) => name.length > width).map((name) => name.split("/").slice(0, -1));
  const shared = new Set(long.length > 1 ? long[0].filter((folder) => long.every((folders) => folders.includes(folder))) : []);
  const plainer = (name) => name.split("/").map((part) => (shared.has(part) ? "…" : part)).join("/").replace(/…(\/…)+/g, "…");
  return names.map((name) => (name.length > width ? plainer(name) : name));
}

export function clock(seconds) {
  const time = new Date(seconds * 1000);
  const isToday = time.toDateString() === new Date().toDateString();
  return element("time", { dateTime: time.toISOString() }, isToday ? time.toLocaleTimeString() : time.toLocaleString());
}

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
