// What the operator's token allows.

import { algorithms, get, send, token } from "./api.js";
import { byId, bytes, counted, element, share, slices } from "./page.js";

const SHOWN_MS = 5000;
let hideLater;

function tell(text, failed) {
  Object.assign(byId("outcome"), { textContent: text, hidden: false, className: failed ? "bad" : "" });
  clearTimeout(hideLater);
  hideLater = setTimeout(() => (byId("outcome").hidden = true), SHOWN_MS + 60 * text.length);
}

const amount = (each) => `${counted(each.copies - each.slices)} copies${each.slices ? ` and ${slices(each.slices)}` : ""}${each.bytes === null ? "" : ` (${bytes(each.bytes)})`}`;

const question = (preview) => [
  `That is a large loss: ${preview.change}.`,
  ...(preview.stations_removed ? [`It removes ${counted(preview.stations_removed)} stations, and ${share(preview.users_cut_off)} of users would reach none.`] : []),
  `It would drop ${amount(preview.dropped)} of ${amount(preview.held)}, and fetch ${amount(preview.fetched)}.`,
  `The hit probability would go from ${preview.hit_probability_before?.toFixed(4)} to ${preview.hit_probability.toFixed(4)}. Go on?`,
].join("\n");

// With `looksFirst`, it asks before a large loss. Without `said`, the coordinator's own words are shown.
export async function act(said, method, path, body, looksFirst = false) {
  let isSent = false;
  try {
    if (looksFirst) tell("Working out what that would do…", false);
    const preview = looksFirst && (await send(method, `preview/${path}`, await body));
    if (preview?.large_loss && !confirm(question(preview))) return tell("Nothing changed.", false);
    const content = await body;
    isSent = true;
    const answer = await send(method, path, content);
    tell([said ?? answer.change, ...(answer.warnings ?? [])].join("\n"), false);
  } catch (error) {
    // Only a refusal proves that nothing changed. A 5xx may come from a proxy, or after the change was stored.
    if (!isSent || error.status < 500) return tell(`Nothing changed: ${error.message}`, true);
    const cause = error.status ? error.message : "no reply came";
    tell(`The change may have been made (${cause}). Check the events and the jobs before you repeat it.`, true);
  }
}

function onSubmit(id, handle) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    handle(event);
  });
}

function showToken() {
  for (const control of document.querySelectorAll("[data-needs-token]")) control.disabled = !token.get();
  byId("token-hint").hidden = Boolean(token.get());
  byId("token").value = token.get();
}

export async function startOperating() {
  showToken();
  onSubmit("sign-in", () => {
    token.set(byId("token").value);
    showToken();
  });
  onSubmit("policy-form", ({ submitter }) => {
    const [algorithm, restart] = [byId("algorithm").value, submitter.name === "restart"];
    byId("overlay").checked ||= restart;
    act(`The network now runs ${algorithm}.`, "PUT", `policy?restart=${restart}`, get("policy").then((policy) => ({ ...policy, algorithm })));
  });
  onSubmit("plan-form", () => act("Planning. Nothing changes until you apply it.", "POST", "plans", { time_limit: byId("plan-seconds").valueAsNumber }));
  onSubmit("item-form", () => {
    const [text, isPrefix] = [byId("job-item").value, byId("job-prefix").checked];
    const request = { action: byId("job-action").value, ...(isPrefix ? { prefixes: [text] } : { target: text }) };
    act("The job has started. Plans and jobs shows how it ends.", "POST", "jobs", request, isPrefix);
  });
  byId("undo").onclick = () => act(null, "POST", "undo", {}, true);
  onSubmit("sites-form", ({ target }) => {
    const query = new URLSearchParams([...new FormData(target)].filter(([, value]) => value));
    act("The sites are replaced.", "PUT", `network?${query}`, byId("sites-file").files[0], true);
  });
  onSubmit("demand-form", () => act("The demand is replaced.", "PUT", "demand", byId("demand-file").files[0], true));
  byId("drain").onclick = ({ target }) => act("The job has started.", "POST", "jobs", { action: target.textContent.toLowerCase(), target: byId("station").value });
  byId("algorithm").append(...(await algorithms()).map((name) => element("option", {}, name)));
}
