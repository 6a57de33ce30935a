// The chosen item and the chosen station.

import { get } from "./api.js";
import { savingsFacts } from "./figures.js";
import { StationMap } from "./map.js";
import { byId, byObject, bytes, counted, element, fill, setText, share, shortened, slices, span, toldApart, withSlices } from "./page.js";

const SHOWN_ITEMS = 100;
const SHOWN_FAILURES = 10;
const SHOWN_SPANS = 3;

export const map = new StationMap((id) => choose("station", id));

export function choose(what, id) {
  byId(what).value = id;
  byId(what).dispatchEvent(new Event("input"));
}

export const chooser = (what, id, ...children) => element("button", { type: "button", onclick: () => choose(what, id) }, ...children);

export async function showItem() {
  const item = byId("item").value;
  const query = `item=${encodeURIComponent(item)}`;
  const [holders, why] = item ? await Promise.all([get(`holders?${query}`), get(`why?${query}`)]) : [];
  if (item !== byId("item").value) return;
  map.showOffering(holders?.offered_by ?? null);
  setText("item-note", item && `${holders.offered_by.length} of ${map.stations.size} stations offer ${holders.slices ? "all or part of " : ""}${shortened(item)}`);
  byId("why-panel").hidden = !why;
  if (why) showWhy(why);
}

function heldText(at) {
  if (!at.slices) return at.held ? ["yes", ...(at.variants > 1 ? [`${at.variants} variants`] : []), ...(at.is_compressed ? ["compressed"] : [])].join(", ") : "no";
  const spans = at.spans.slice(0, SHOWN_SPANS).map(([first, end]) => `${bytes(first)} to ${bytes(end)}`);
  if (at.spans.length > SHOWN_SPANS) spans.push(`and ${counted(at.spans.length - SHOWN_SPANS)} more`);
  return `${at.variants ? "yes, and " : ""}${slices(at.slices)}${at.share === null ? "" : ` (${share(at.share)})`}: ${spans.join(", ")}`;
}

function showWhy(why) {
  const others = why.total > why.stations.length ? ` These are the first ${why.stations.length} of ${counted(why.total)} stations.` : "";
  const age = (at) => (at.age_s === null ? "" : span(at.age_s) + (at.fresh_s < 0 ? ", stale" : ""));
  setText("why-title", why.item);
  setText("why-summary", why.summary + others);
  const rows = why.stations.map((at) => [shortened(at.station), heldText(at), age(at), at.reason]);
  fill("why-rows", rows, (cells) => element("tr", {}, ...cells.map((cell) => element("td", {}, cell))));
}

const partOf = (count, shown) => (count > shown ? [`The first ${shown} of ${counted(count)}: `] : []);

function choosers(what, ids) {
  const groups = what === "item" ? byObject(ids) : ids.map((id) => [id, 0]);
  const labels = toldApart(groups.map(([id]) => id));
  return groups.map(([id, count], at) => Object.assign(chooser(what, id, withSlices(shortened(labels[at], 72), count)), { title: id }));
}

export async function showStation() {
  const id = byId("station").value;
  const detail = map.stations.has(id) ? await get(`stations/${encodeURIComponent(id)}?item_limit=${SHOWN_ITEMS}`) : null;
  if (id !== byId("station").value) return;
  map.choose(detail);
  byId("station-panel").hidden = !detail;
  if (!detail) return;
  setText("station-title", `Station ${id}: ${detail.state}`);
  setText("drain", detail.capacity ? "Drain" : "Undrain");
  const facts = [
    ["Capacity", (detail.capacity_in_bytes ? bytes(detail.capacity) : `${counted(detail.capacity)} slots`) + (detail.held_bytes ? `, with ${bytes(detail.held_bytes)} on disk` : "")],
    ...(detail.savings ? savingsFacts(detail.savings) : []),
    ...(detail.parts ? [["Parts", `${counted(detail.parts.planned)} planned, ${counted(detail.parts.following)} following requests`]] : []),
    ["Wanted", detail.wanted, "item", detail.wanted_count],
    ["Held", detail.held ?? "nothing: its agent has no origin", "item", detail.held_count],
    ...partOf(detail.failed_count, SHOWN_FAILURES).map((text) => ["Failed", text]),
    ...Object.entries(detail.failed ?? {}).slice(0, SHOWN_FAILURES).map(([item, reason]) => ["Failed", `${shortened(item)}: ${reason}`]),
    ["Neighbours", detail.neighbours, "station"],
    ["Last move", detail.reason ?? "none"],
  ];
  fill("station-facts", facts, ([label, value, what, count]) => {
    const shown = Array.isArray(value) ? [...partOf(count, value.length), ...choosers(what, value)] : [value];
    return [element("dt", {}, label), element("dd", {}, ...(shown.length ? shown : ["none"]))];
  });
}

byId("item").addEventListener("input", () => showItem().catch(() => {}));
byId("station").addEventListener("input", () => showStation().catch(() => {}));
byId("why-close").onclick = () => choose("item", "");
byId("station-close").onclick = () => choose("station", "");
