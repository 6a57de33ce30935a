// The chosen item and the chosen station.

import { get } from "./api.js";
import { StationMap } from "./map.js";
import { byId, counted, element, fill, setText } from "./page.js";

const SHOWN_ITEMS = 100;
const SHOWN_FAILURES = 10;

export const map = new StationMap((id) => choose("station", id));

export function choose(what, id) {
  byId(what).value = id;
  byId(what).dispatchEvent(new Event("input"));
}

export const chooser = (what, id, ...children) => element("button", { type: "button", onclick: () => choose(what, id) }, ...children);

export async function showItem() {
  const item = byId("item").value;
  const holders = item ? (await get(`holders?item=${encodeURIComponent(item)}`)).offered_by : null;
  if (item !== byId("item").value) return;
  map.showOffering(holders);
  setText("item-note", item && `${holders.length} of ${map.stations.size} stations offer ${item}`);
}

const partOf = (count, shown) => (count > shown ? [`The first ${shown} of ${counted(count)}: `] : []);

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
    ["Capacity", `${counted(detail.capacity)} ${detail.capacity_in_bytes ? "bytes" : "slots"}`],
    ...(detail.parts ? [["Parts", `${counted(detail.parts.planned)} planned, ${counted(detail.parts.following)} following requests`]] : []),
    ["Wanted", detail.wanted, "item", detail.wanted_count],
    ["Held", detail.held ?? "nothing: its agent has no origin", "item", detail.held_count],
    ...partOf(detail.failed_count, SHOWN_FAILURES).map((text) => ["Failed", text]),
    ...Object.entries(detail.failed ?? {}).slice(0, SHOWN_FAILURES).map(([item, reason]) => ["Failed", `${item}: ${reason}`]),
    ["Neighbours", detail.neighbours, "station"],
    ["Last move", detail.reason ?? "none"],
  ];
  fill("station-facts", facts, ([label, value, what, count]) => {
    const shown = Array.isArray(value) ? [...partOf(count, value.length), ...value.map((each) => chooser(what, each, each))] : [value];
    return [element("dt", {}, label), element("dd", {}, ...(shown.length ? shown : ["none"]))];
  });
}

byId("item").addEventListener("input", () => showItem().catch(() => {}));
byId("station").addEventListener("input", () => showStation().catch(() => {}));
byId("station-close").onclick = () => choose("station", "");
