// The dial. It is drawn from boresight, and then turned by any heading.
import { label } from "./axes.js";
import { coloured } from "./dom.js";
import { colourOf, path, shape, shownBearings, through, wrap } from "./svg.js";

const RIM = 100;
const REACH_PX = 22;

// The emitter of each mark that is drawn.
const marked = new WeakMap();

function polar(bearing, radius) {
  const angle = (bearing * Math.PI) / 180;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)];
}

function wedge(kind, first, last) {
  const steps = Math.ceil((last - first) / 4) || 1;
  const arc = Array.from({ length: steps + 1 }, (_, n) => polar(first + ((last - first) * n) / steps, RIM));
  return path(kind, `${through([[0, 0], ...arc])}Z`);
}

// With a heading, north is up. Otherwise boresight is, and a line's dial is signed.
function dial(linear, heading) {
  const [isTrue, parts] = [heading !== null, []];
  for (const r of [RIM / 3, (2 * RIM) / 3, RIM]) parts.push(shape("circle", { class: "grid", r }));
  for (let bearing = 0; bearing < 360; bearing += 10) {
    const named = bearing % 30 === 0;
    parts.push(path("tick", through([polar(bearing, RIM), polar(bearing, RIM - (named ? 7 : 3))])));
    const [x, y] = polar(bearing, RIM + 13);
    const value = linear && !isTrue && bearing > 180 ? bearing - 360 : bearing;
    const text = isTrue && bearing % 90 === 0 ? "NESW"[bearing / 90] : `${label(value)}°`;
    if (named && (isTrue || !linear || Math.abs(value) <= 90)) parts.push(shape("text", { x, y }, text));
  }
  const [x, y] = polar((heading ?? 0) + 180, 60);
  if (linear) parts.push(shape("text", { x, y }, isTrue ? "behind the line" : "A line cannot tell front from back"));
  return parts;
}

// A line's bearing may as well be this one.
function mirrored({ bearing_deg, ci95_deg }) {
  const group = shape("g", { class: "mirror" });
  group.append(...ray({ bearing_deg: 180 - bearing_deg, ci95_deg }, false, RIM));
  return group;
}

function ray({ bearing_deg: bearing, ci95_deg: width }, linear, length) {
  const reach = linear ? 90 : Infinity;
  return [
    wedge("band", Math.max(-reach, bearing - width), Math.min(reach, bearing + width)),
    path("line", through([[0, 0], polar(bearing, length)])),
  ];
}

// With elevation the dial is the sky, and its middle the zenith.
const outFrom = (elevation, [lowest]) => (RIM * (90 - Math.min(90, Math.max(lowest, elevation)))) / (90 - Math.min(0, lowest));

function sky(range) {
  return [1, 2].map((n) => {
    const [x, y] = polar(195, (n * RIM) / 3);
    return shape("text", { x, y }, `${label(90 - (n * (90 - Math.min(0, range[0]))) / 3)}° up`);
  });
}

function patch({ bearing_deg, ci95_deg, elevation_deg, elevation_ci95_deg }, range) {
  const arc = (side) => Array.from({ length: 61 }, (_, n) =>
    polar(bearing_deg + side * ci95_deg * (n / 30 - 1), outFrom(elevation_deg + side * elevation_ci95_deg, range)));
  return path("band", `${through([...arc(1), ...arc(-1)])}Z`);
}

// In the plane, a stronger emitter reaches further out.
function other(emitter, linear, range) {
  const length = range ? outFrom(emitter.elevation_deg, range) : RIM * Math.min(0.92, Math.max(0.45, 0.6 + emitter.snr_db / 90));
  const [x, y] = polar(emitter.bearing_deg, length);
  const group = coloured(shape("g", { class: "emitter" }), colourOf(emitter, linear));
  const mark = shape("circle", { cx: x, cy: y, r: 5.5 });
  marked.set(mark, emitter);
  group.append(
    ...(range ? [patch(emitter, range)] : ray(emitter, linear, length)),
    mark,
    shape("text", { class: "tag", x, y }, emitter.emitter_id ? `${emitter.emitter_id}`.slice(-3) : ""),
  );
  group.style.setProperty("--shade", Math.min(1, 4 / emitter.ci95_deg) ** 0.5); // many wide ones would hide the dial
  return group;
}

// Gives the emitter whose mark is nearest to a click, if any is near.
export function pickOnDial(svg, { clientX, clientY }) {
  const near = [...svg.querySelectorAll(".emitter circle")].map((mark) => {
    const { x, y, width, height } = mark.getBoundingClientRect();
    return { emitter: marked.get(mark), missPx: Math.hypot(x + width / 2 - clientX, y + height / 2 - clientY) };
  });
  return near.filter(({ missPx }) => missPx < REACH_PX).sort((one, next) => one.missPx - next.missPx)[0]?.emitter;
}

export function drawCompass(svg, { record, view, positions, linear, spectrum_db, stream }, detected, emitters) {
  const range = stream?.analysis.elevation_deg;
  const heading = (detected ? record.heading_deg : stream?.site?.moves ? null : stream?.site?.heading_deg) ?? null;
  const parts = linear ? [wedge("blind", 90, 270)] : [];
  if (detected) {
    const { track_deg: track } = record;
    const peak = Math.max(...spectrum_db, 1);
    const lobe = shownBearings(linear).map((at) => polar(at, RIM * (0.33 + (0.6 * spectrum_db[wrap(at)]) / peak)));
    parts.push(
      ...(range ? [] : [path("lobe", `${through(lobe)}Z`)]),
      ...ray({ ...record, ci95_deg: record.azimuth_ci95_deg ?? record.ci95_deg }, linear, RIM),
      ...(linear ? [mirrored(record)] : []),
      path("track", `${through([polar(track, RIM), polar(track - 2, RIM + 6), polar(track + 2, RIM + 6)])}Z`),
    );
  }
  parts.push(...(range && detected && !emitters.length ? [record] : emitters).map((emitter) => other(emitter, linear, range)));
  const turned = shape("g", { transform: `rotate(${heading ?? 0})` });
  turned.append(...parts, ...(positions && !range ? arrayLayout(positions, view?.faults ?? [], linear) : []));
  for (const text of turned.querySelectorAll("text")) {
    text.setAttribute("transform", `rotate(${-(heading ?? 0)} ${text.getAttribute("x")} ${text.getAttribute("y")})`);
  }
  svg.replaceChildren(...dial(linear, heading), ...(range ? sky(range) : []), turned);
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
