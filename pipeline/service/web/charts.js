// The compass and the charts, as SVG. Bearings run clockwise from boresight, which is up.
const RIM = 100;
const MARGIN = { left: 40, right: 16, top: 8, bottom: 20 };

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

const path = (kind, d) => shape("path", { class: kind, d });
const through = (points) => `M${points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join("L")}`;
const label = (value) => `${+value.toFixed(3)}`.replace("-", "−");
const wrap = (angle) => ((angle % 360) + 360) % 360;

function polar(bearing, radius) {
  const angle = (bearing * Math.PI) / 180;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)];
}

function wedge(kind, first, last) {
  const arc = Array.from({ length: 61 }, (_, n) => polar(first + ((last - first) * n) / 60, RIM));
  return path(kind, `${through([[0, 0], ...arc])}Z`);
}

function shownBearings(linear) {
  return Array.from({ length: linear ? 181 : 361 }, (_, n) => (linear ? n - 90 : n));
}

export function drawCompass(svg, { record, view, positions, linear, spectrum_db }, detected) {
  const parts = linear ? [wedge("blind", 90, 270)] : [];
  for (const r of [RIM / 3, (2 * RIM) / 3, RIM]) parts.push(shape("circle", { class: "grid", r }));
  for (let bearing = 0; bearing < 360; bearing += 10) {
    const named = bearing % 30 === 0;
    parts.push(path("tick", through([polar(bearing, RIM), polar(bearing, RIM - (named ? 7 : 3))])));
    const [x, y] = polar(bearing, RIM + 13);
    const value = linear && bearing > 180 ? bearing - 360 : bearing;
    if (named && (!linear || Math.abs(value) <= 90)) parts.push(shape("text", { x, y }, `${label(value)}°`));
  }
  if (linear) parts.push(shape("text", { y: 52 }, "A line cannot tell front from back"));
  if (detected) {
    const { bearing_deg: bearing, ci95_deg: width, track_deg: track } = record;
    const peak = Math.max(...spectrum_db, 1);
    const lobe = shownBearings(linear).map((at) => polar(at, RIM * (0.33 + (0.6 * spectrum_db[wrap(at)]) / peak)));
    const reach = linear ? 90 : Infinity;
    parts.push(
      path("lobe", `${through(lobe)}Z`),
      wedge("band", Math.max(-reach, bearing - width), Math.min(reach, bearing + width)),
      path("line", through([[0, 0], polar(bearing, RIM)])),
      path("track", `${through([polar(track, RIM), polar(track - 2, RIM + 6), polar(track + 2, RIM + 6)])}Z`),
    );
  }
  svg.replaceChildren(...parts, ...(positions ? arrayLayout(positions, view.faults, linear) : []));
}

function arrayLayout(positions, faults, linear) {
  const mean = (axis) => positions.reduce((sum, point) => sum + point[axis], 0) / positions.length;
  const centred = positions.map(([x, y]) => [mean(1) - y, mean(0) - x]);
  const size = Math.min(linear ? 80 : 28, (linear ? 7 : 4.5) * positions.length + 4);
  const scale = size / Math.max(...centred.map((point) => Math.hypot(...point)));
  const r = Math.min(5.5, 70 / positions.length);
  return centred.flatMap(([right, down], k) => {
    const [x, y] = [right * scale, down * scale];
    const dot = shape("circle", { class: faults[k] ? "element bad" : "element", cx: x, cy: y, r });
    return r > 4 ? [dot, shape("text", { class: "number", x, y }, `${k}`)] : [dot];
  });
}

function ticks([low, high], most) {
  const rough = (high - low) / most;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const sizes = rough > 20 ? [30, 45, 60, 90, 180, 360] : [1, 2, 5, 10].map((size) => size * unit);
  const step = sizes.find((size) => size >= rough) ?? 360;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

// Draws the axes, and returns the mapping from data to pixels.
function frame(svg, across, up, xLabel, yLabel) {
  const { width, height } = svg.getBoundingClientRect();
  const [wide, high] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const share = (value, [low, top]) => Math.min(1, Math.max(0, (value - low) / (top - low)));
  const at = (x, y) => [MARGIN.left + wide * share(x, across), MARGIN.top + high * (1 - share(y, up))];
  svg.replaceChildren();
  for (const x of ticks(across, wide / 60)) {
    svg.append(
      path("grid", through([at(x, up[0]), at(x, up[1])])),
      shape("text", { x: at(x, 0)[0], y: height - 8 }, xLabel(x)),
    );
  }
  for (const y of ticks(up, high / 19)) {
    svg.append(
      path("grid", through([at(across[0], y), at(across[1], y)])),
      shape("text", { class: "left", x: MARGIN.left - 6, y: at(0, y)[1] }, yLabel(y)),
    );
  }
  return at;
}

export function drawSpectrum(svg, { spectrum_db, linear }, detected) {
  const bearings = shownBearings(linear);
  const at = frame(svg, [bearings[0], bearings.at(-1)], [0, 18], (x) => `${label(x)}°`, label);
  if (!detected) return;
  const curve = bearings.map((bearing) => at(bearing, spectrum_db[wrap(bearing)]));
  const outline = [at(bearings[0], 0), ...curve, at(bearings.at(-1), 0)];
  svg.append(path("band", through(outline)), path("line", through(curve)));
}

function padded(values, least) {
  const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const pad = Math.max(0.08 * (high - low), (least - (high - low)) / 2);
  return [low - pad, high + pad];
}

export function drawHistory(bearingSvg, snrSvg, history, { now_s, linear }) {
  // Bearings are drawn within half a turn of the newest, so that crossing north makes no jump.
  const heard = history.filter(([, record]) => record.detected);
  const newest = heard.at(-1)?.[1].bearing_deg ?? 0;
  const runs = [[]];
  for (const [time, record] of history) {
    const y = linear ? record.bearing_deg : newest + wrap(record.bearing_deg - newest + 180) - 180;
    const last = runs.at(-1).at(-1);
    const broken = !record.detected || record.flags.includes("gap") || Math.abs(y - last?.y) > 20;
    if (last && broken) runs.push([]);
    if (record.detected) runs.at(-1).push({ x: time - now_s, y, width: record.ci95_deg, snr: record.snr_db });
  }
  // A lone detection may be a false alarm, and must not set the scale.
  const steady = runs.filter((run) => run.length > 1).flat();
  const scaled = steady.length ? steady : runs.flat();
  const edges = scaled.flatMap(({ y, width }) => [y - Math.min(width, 30), y + Math.min(width, 30)]);
  const across = [Math.min(-15, (history[0]?.[0] ?? now_s) - now_s), 0];
  const ago = (x) => (x ? `${label(x)} s` : "now");
  const range = padded(edges, scaled.length ? 1 : 180);
  const at = frame(bearingSvg, across, range, ago, (y) => `${label(linear ? y : wrap(y))}°`);
  const atSnr = frame(snrSvg, across, padded(scaled.map(({ snr }) => snr), 6), ago, label);
  for (const run of runs.filter((points) => points.length)) {
    const side = (sign) => run.map(({ x, y, width }) => at(x, y + sign * width));
    const [kind, close] = run.length > 1 ? ["line", ""] : ["dots", "h0"];
    bearingSvg.append(
      path("band", through([...side(1), ...side(-1).reverse()])),
      path(kind, through(side(0)) + close),
    );
    snrSvg.append(path(kind, through(run.map(({ x, snr }) => atSnr(x, snr))) + close));
  }
}
