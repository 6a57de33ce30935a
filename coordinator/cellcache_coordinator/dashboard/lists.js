// Items, plans, jobs and events.

import { get, token } from "./api.js";
import { act } from "./operate.js";
import { byId, clock, element, fill, setText, shortened, toldApart, withSlices } from "./page.js";
import { chooser } from "./selection.js";

const bar = (share) => element("i", { style: `width: ${100 * share}%` });
const rounded = (share) => Math.round(100 * share);

function itemRow(each) {
  const share = each.held_by ?? each.wanted_by;
  const parts = [element("bdi", {}, each.label), element("span", {}, bar(each.probability), bar(share)), `${rounded(each.probability)} / ${rounded(share)} %`];
  return element("li", { title: each.item }, chooser("item", each.item, ...parts.map((part) => element("span", {}, part))));
}

function planRow(plan, signedIn) {
  const button = (label, method, path, said) => element("button", { disabled: !signedIn, onclick: () => act(said, method, path) }, label);
  const miss = plan.hit_probability === null ? "" : `miss ${(1 - plan.hit_probability).toFixed(4)}`;
  const gain = () => (plan.mean_cost === null ? `${plan.gain.toFixed(4)} better` : `mean cost ${Number(plan.mean_cost.toPrecision(5))}`);
  const outcome = plan.gain === null ? plan.error ?? miss : `${miss}, ${gain()}, fetches ${plan.moved.toLocaleString("en")}`;
  const action = {
    running: () => button("Cancel", "DELETE", `plans/${plan.id}`, "The plan is cancelled."),
    done: () => button("Apply", "POST", `plans/${plan.id}/apply`, "The plan is being rolled out."),
  }[plan.state];
  return [element("span", {}, `Plan ${plan.state}${outcome && ": "}${outcome}`), ...(action ? [action()] : [])];
}

function jobRow(job) {
  const state = element("b", { className: ["failed", "partly done"].includes(job.state) ? "bad" : "" }, job.state);
  const times = [["from", job.start], ["until", job.end]].filter(([, time]) => time).flatMap(([word, time]) => [` ${word} `, clock(time)]);
  return [element("span", { title: job.target }, `${job.action} ${shortened(job.target)}: `, state, `. ${[job.summary, ...job.reasons].join(" ")}`, ...times)];
}

export async function refreshLists() {
  const [{ items }, { plans }, { jobs }, { events }] = await Promise.all(["items?limit=60", "plans", "jobs", "log"].map(get));
  setText("share-key", `stations that ${items[0]?.held_by === null ? "want" : "hold"} it`);
  const labels = toldApart(items.map((each) => each.item)).map((label, at) => withSlices(label, items[at].slices));
  byId("items").classList.toggle("long", labels.some((label) => label.length > 24));
  fill("items", items.map((each, at) => ({ ...each, label: labels[at] })), itemRow);
  fill("item-names", items.map((each) => each.item), (value) => element("option", { value }));
  const work = [...plans, ...jobs].sort((a, b) => b.created - a.created).map((job) => [job, Boolean(token.get())]);
  fill("jobs", work, ([job, signedIn]) => {
    const parts = job.action ? jobRow(job) : planRow(job, signedIn);
    return element("li", {}, clock(job.created), ...parts);
  });
  fill("events", events, (event) => element("li", { className: event.kind === "down" ? "bad" : "" }, clock(event.time), event.text));
}
