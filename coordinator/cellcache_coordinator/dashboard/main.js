// Joins the event stream to the panels.

import { allStations, get, listen } from "./api.js";
import { Curve } from "./curve.js";
import { refreshLists } from "./lists.js";
import { startOperating } from "./operate.js";
import { byId, counted, element, fill, percent, setText } from "./page.js";
import { map, showItem, showStation } from "./selection.js";

const LISTS_EVERY_MS = 900;
const NOTICES = {
  empty: "There is no network yet. Upload sites and a demand below, or run: cellcache ctl load SITES",
  waiting: "No station is alive. Start an agent with: cellcache agent --shard 0/1",
  stale: "The coordinator cannot reach Redis, so these figures are stale. Agents carry on by themselves.",
  disconnected: "The coordinator does not answer, so these figures are stale. Reconnecting.",
  locked: "Enter the read token or the operator's token above.",
};

const curve = new Curve();
let loadedEpoch = null;
let shownAlgorithm = null;
let listedAt = -Infinity;

function showState(state, notice = NOTICES[state]) {
  setText("state", state);
  document.body.dataset.state = state;
  byId("notice").hidden = !notice;
  setText("notice", notice ?? "");
}

function showParts(parts) {
  byId("parts").hidden = !parts;
  if (!parts) return;
  setText("parts-total", counted(parts.planned + parts.following));
  for (const [part, text] of [["planned", "planned"], ["following", "following requests"]]) {
    setText(part, `${counted(parts[part])} ${text}`);
    byId(`${part}-bar`).style.flex = parts[part];
  }
}

function showFigures(status) {
  const baseline = 1 - status.levels.popular;
  const fixed = (label, value) => (value === null ? [] : [`${label} ${value.toFixed(4)}`]);
  const measured = status.measured_hit_ratio === null ? null : 1 - status.measured_hit_ratio;
  const expected = status.expected_hit_probability === null ? null : 1 - status.expected_hit_probability;
  const others = [...fixed("held", status.held_miss_probability), ...fixed("measured", measured), ...fixed("expected", expected)];
  setText("context", `${status.algorithm}, epoch ${status.epoch}`);
  // Under `adaptive` the plan is only one part, and its demand lacks the rare items. So only the measured figure is whole.
  setText("miss-title", status.parts ? "Miss ratio, measured" : "Miss probability");
  setText("miss", (status.parts ? measured : status.miss_probability)?.toFixed(4) ?? "–");
  setText("miss-note", status.parts ? "of the last minute, from 100 requests on" : others.join(", ") || "of what stations want");
  showParts(status.parts);
  setText("gain", baseline > 0 ? percent(status.hit_probability / baseline - 1) : "–");
  setText("gain-note", `${status.parts ? "the plan: " : ""}${status.hit_probability.toFixed(4)} against ${baseline.toFixed(4)}`);
  setText("gap", `${(100 * status.gap).toFixed(1)} %`);
  setText("alive", `${status.stations_live} of ${status.stations}`);
  setText("alive-note", `${status.stations_settled} settled, ${counted(status.moves)} moves`);
}

async function reload(status) {
  const [history, stations] = await Promise.all([get("history"), allStations()]);
  curve.setHistory(history.points);
  map.setStations(stations);
  fill("station-names", stations.slice(0, 2000).map((station) => station.id), (value) => element("option", { value }));
  if (status.algorithm !== shownAlgorithm) byId("algorithm").value = shownAlgorithm = status.algorithm;
  loadedEpoch = status.epoch;
}

async function onStatus(status) {
  const down = status.stations - status.stations_live;
  const failures = down && `${down} of ${status.stations} stations are down. Their users still count, and their neighbours cover for them.`;
  showState(status.state, NOTICES[status.state] ?? (failures || undefined));
  if (status.state === "empty" && !shownAlgorithm) byId("algorithm").value = shownAlgorithm = (await get("policy")).algorithm;
  if (!status.levels) return;
  showFigures(status);
  if (status.state === "stale") {
    loadedEpoch = null;
    return;
  }
  if (status.epoch !== loadedEpoch) await reload(status);
  curve.update(status);
  if (performance.now() > listedAt + LISTS_EVERY_MS) {
    listedAt = performance.now();
    await Promise.all([refreshLists(), showStation(), byId("item").value && showItem()]);
  }
}

function onLost(error) {
  loadedEpoch = null;
  showState(error.status === 401 ? "locked" : "disconnected");
}

await startOperating();
listen({ status: onStatus, stations: (page) => map.update(page.stations) }, onLost);
