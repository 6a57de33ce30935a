// The chosen item and the chosen station.

import { get } from "./api.js";
import { StationMap } from "./map.js";
import { byId, element, fill, setText } from "./page.js";

export const map = new StationMap((id) => choose("station", id));

export function choose(what, id) {
  byId(what).value = id;
  byId(what).dispatchEvent(new Event("input"));
}

export const chooser = (what, id, ...children) => element("button", { type: "button", onclick: () => choose(what, id) }, ...children);

export function showItem() {
  const item = byId("item").value;
  map.showItem(item);
  const holders = [...map.stations.values()].filter((station) => map.offers(station)).length;
  setText("item-note", item && `${holders} of ${map.stations.size} stations offer ${item}`);
}

export async function showStation() {
  const id = byId("station").value;
  const detail = map.stations.has(id) ? await get(`stations/${encodeURIComponent(id)}`) : null;
  if (id !== byId("station").value) return;
  map.choose(detail);
  byId("station-panel").hidden = !detail;
  if (!detail) return;
  setText("station-title", `Station ${id}: ${detail.state}`);
  setText("drain", detail.capacity ? "Drain" : "Undrain");
  const facts = [
    ["Capacity", `${detail.capacity.toLocaleString("en")} ${detail.capacity_in_bytes ? "bytes" : "slots"}`],
    ["Wanted", detail.wanted, "item"],
    ["Held", detail.held ?? "nothing: its agent has no origin", "item"],
    ...Object.entries(detail.failed ?? {}).slice(0, 10).map(([item, reason]) => ["Failed", `${item}: ${reason}`]),
    ["Neighbours", detail.neighbours, "station"],
    ["Last move", detail.reason ?? "none"],
  ];
  fill("station-facts", facts, ([label, value, what]) => {
    const shown = Array.isArray(value) ? value.slice(0, 200).map((each) => chooser(what, each, each)) : [value];
    return [element("dt", {}, label), element("dd", {}, ...(shown.length ? shown : ["none"]))];
  });
}

byId("item").addEventListener("input", showItem);
byId("station").addEventListener("input", () => showStation().catch(() => {}));
byId("station-close").onclick = () => choose("station", "");
