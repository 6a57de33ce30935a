// Where each station is drawn, in metres.

const METRES_PER_DEGREE = 111195;
const RADIANS = Math.PI / 180;

// Gives every station `at` and `reach`. Returns the bounds, and whether distances mean anything.
export function layOut(stations) {
  const toScale = stations[0].radius !== undefined;
  const place = !toScale ? onGrid(stations) : stations[0].lat === undefined ? (s) => [s.x, s.y] : fromDegrees(stations);
  const bounds = [Infinity, Infinity, -Infinity, -Infinity];
  stations.forEach((station, index) => {
    const [x, y] = (station.at = place(station, index));
    const reach = (station.reach = station.radius ?? 0.4);
    bounds[0] = Math.min(bounds[0], x - reach);
    bounds[1] = Math.min(bounds[1], y - reach);
    bounds[2] = Math.max(bounds[2], x + reach);
    bounds[3] = Math.max(bounds[3], y + reach);
  });
  return { bounds, toScale };
}

function onGrid(stations) {
  const columns = Math.ceil(Math.sqrt(stations.length));
  return (_, index) => [index % columns, -Math.floor(index / columns)];
}

function fromDegrees(stations) {
  const middle = [...stations].sort((a, b) => a.lat - b.lat)[stations.length >> 1];
  const eastward = METRES_PER_DEGREE * Math.cos(middle.lat * RADIANS);
  return ({ lon, lat }) => [(((lon - middle.lon + 900) % 360) - 180) * eastward, lat * METRES_PER_DEGREE];
}
