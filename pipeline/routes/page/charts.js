// One emitter's charts.
import { angleAxis, label, linearAxis, padded } from "./axes.js";
import { frame, path, shownBearings, through, wrap } from "./svg.js";

export function drawSpectrum(svg, { spectrum_db, linear }, detected) {
  const bearings = shownBearings(linear);
  const at = frame(svg, angleAxis([bearings[0], bearings.at(-1)]), linearAxis([0, 18]));
  if (!detected) return;
  const curve = bearings.map((bearing) => at(bearing, spectrum_db[wrap(bearing)]));
  const outline = [at(bearings[0], 0), ...curve, at(bearings.at(-1), 0)];
  svg.append(path("band", through(outline)), path("line", through(curve)));
}

// Unbroken stretches of one emitter. Bearings are drawn within half a turn of `newest`, so that
// crossing north makes no jump.
function runsOf(history, newest, { now_s, linear, hop_s }) {
  const silence = 0.3 + 1.6 * hop_s;
  const runs = [[]];
  for (const record of history) {
    const x = record.seen_s - now_s;
    const y = linear ? record.bearing_deg : newest + wrap(record.bearing_deg - newest + 180) - 180;
    const last = runs.at(-1).at(-1);
    const broken = !record.detected || record.flags.includes("gap") || Math.abs(y - last?.y) > 20 || x - last?.x > silence;
    if (last && broken) runs.push([]);
    if (record.detected) runs.at(-1).push({ x, y, width: record.ci95_deg, snr: record.snr_db });
  }
  return runs.filter((run) => run.length);
}

export function drawHistory(bearingSvg, snrSvg, history, mates, status) {
  const { now_s, linear } = status;
  const newest = history.findLast((record) => record.detected)?.bearing_deg ?? 0;
  const own = runsOf(history, newest, status);
  const numbers = [...new Set(mates.map(({ emitter }) => emitter))];
  const others = numbers.flatMap((number) => runsOf(mates.filter(({ emitter }) => emitter === number), newest, status));
  const runs = [...others, ...own];
  // A lone detection may be a false alarm, and must not set the scale.
  const steady = runs.filter((run) => run.length > 1).flat();
  const scaled = steady.length ? steady : runs.flat();
  const edges = scaled.flatMap(({ y, width }) => [y - Math.min(width, 30), y + Math.min(width, 30)]);
  const across = linearAxis([Math.min(-15, (history[0]?.seen_s ?? now_s) - now_s), 0], (x) => (x ? `${label(x)} s` : "now"));
  const range = padded(edges, scaled.length ? 1 : 180);
  const at = frame(bearingSvg, across, angleAxis(range, (y) => `${label(linear ? y : wrap(y))}°`));
  const atSnr = frame(snrSvg, across, linearAxis(padded(scaled.map(({ snr }) => snr), 6)));
  runs.forEach((run, n) => {
    const side = (sign) => run.map(({ x, y, width }) => at(x, y + sign * width));
    const [kind, close] = run.length > 1 ? ["line", ""] : ["dots", "h0"];
    const whose = n < others.length ? " mate" : "";
    bearingSvg.append(
      path(`${run.length > 1 ? "band" : "band whisker"}${whose}`, through([...side(1), ...side(-1).reverse()])),
      path(kind + whose, through(side(0)) + close),
    );
    snrSvg.append(path(kind + whose, through(run.map(({ x, snr }) => atSnr(x, snr))) + close));
  });
}
