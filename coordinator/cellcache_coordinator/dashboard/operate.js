// What the operator's token allows.

import { algorithms, get, send, token } from "./api.js";
import { byId, element } from "./page.js";

const SHOWN_MS = 5000;
let hideLater;

function tell(text, failed) {
  Object.assign(byId("outcome"), { textContent: text, hidden: false, className: failed ? "bad" : "" });
  clearTimeout(hideLater);
  hideLater = setTimeout(() => (byId("outcome").hidden = true), SHOWN_MS + 60 * text.length);
}

export async function act(said, method, path, body) {
  try {
    const answer = await send(method, path, await body);
    tell([said, ...(answer.warnings ?? [])].join("\n"), false);
  } catch (error) {
    tell(`Nothing changed: ${error.message}`, true);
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
  onSubmit("item-form", () => act("The job has started.", "POST", "jobs", { action: byId("job-action").value, target: byId("job-item").value }));
  onSubmit("sites-form", ({ target }) => {
    const query = new URLSearchParams([...new FormData(target)].filter(([, value]) => value));
    act("The sites are replaced.", "PUT", `network?${query}`, byId("sites-file").files[0]);
  });
  onSubmit("demand-form", () => act("The demand is replaced.", "PUT", "demand", byId("demand-file").files[0]));
  byId("drain").onclick = ({ target }) => act("The job has started.", "POST", "jobs", { action: target.textContent.toLowerCase(), target: byId("station").value });
  byId("algorithm").append(...(await algorithms()).map((name) => element("option", {}, name)));
}
