// Joins the event stream to the panels.

import { allStations, get, listen } from "./api.js";
import { Curve } from "./curve.js";
import { StationMap } from "./map.js";
import { byId, percent, setText } from "./page.js";

const NOTICES = {
  empty: "There is no network yet. Load one with: cellcache ctl load SITES --radius METRES --capacity SLOTS",
  waiting: "No station is alive. Start an agent with: cellcache agent --shard 0/1",
  stale: "The coordinator cannot reach Redis, so these figures are stale. Agents carry on by themselves.",
  disconnected: "The coordinator does not answer, so these figures are stale. Reconnecting.",
};

const curve = new Curve(byId("curve"));
const map = new StationMap(byId("map"));
let loadedEpoch = null;
let turn = Promise.resolve();

// Events wait for a reload in progress, or it would overwrite what they brought.
const inOrder = (handle) => (data) => {
  turn = turn.then(() => handle(data)).catch(disconnected);
};

function showState(state) {
  setText("state", state);
  byId("state").dataset.state = state;
  byId("notice").hidden = !(state in NOTICES);
  setText("notice", NOTICES[state] ?? "");
}

function disconnected() {
  loadedEpoch = null;
  showState("disconnected");
}

async function onStatus(status) {
  if (status.levels && status.state !== "stale" && status.epoch !== loadedEpoch) {
    const [history, stations] = await Promise.all([get("history"), allStations()]);
    curve.setHistory(history.points);
    map.setStations(stations);
    loadedEpoch = status.epoch;
  }
  showState(status.state);
  if (!status.levels) return;
  const baseline = 1 - status.levels.popular;
  setText("context", `${status.algorithm}, epoch ${status.epoch}`);
  setText("miss", status.miss_probability.toFixed(4));
  setText("gain", baseline > 0 ? percent(status.hit_probability / baseline - 1) : "–");
  setText("alive", `${status.stations_live} of ${status.stations}`);
  setText("moves", status.moves.toLocaleString("en"));
  curve.update(status);
}

listen({ status: inOrder(onStatus), stations: inOrder((page) => map.update(page.stations)) }, disconnected);
