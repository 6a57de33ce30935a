// The coordinator's REST API and event stream.

const SILENCE_MS = 5000;

export async function get(path) {
  const response = await fetch(`v1/${path}`);
  const document = await response.json();
  if (!response.ok) throw new Error(document.detail);
  return document;
}

export async function allStations() {
  const stations = [];
  for (;;) {
    const page = await get(`stations?offset=${stations.length}`);
    stations.push(...page.stations);
    if (stations.length >= page.total || !page.stations.length) return stations;
  }
}

// A browser gives up on an event stream after an HTTP error and never notices a silent one, so we reopen it.
export function listen(handlers, onLost) {
  const source = new EventSource("v1/events");
  let watchdog;
  const reopen = () => {
    clearTimeout(watchdog);
    source.close();
    onLost();
    setTimeout(() => listen(handlers, onLost), 1000);
  };
  watchdog = setTimeout(reopen, SILENCE_MS);
  source.onerror = reopen;
  for (const [name, handle] of Object.entries(handlers)) {
    source.addEventListener(name, (event) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(reopen, SILENCE_MS);
      handle(JSON.parse(event.data));
    });
  }
}
