// An axis gives each value's share of its length, and about so many ticks as [share, text].
import { trimmed } from "./words.js";

const ANGLE_STEPS = [30, 45, 60, 90, 180, 360];
const TIME_STEPS_S = [1, 2, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400];

export const label = (value) => trimmed(value, 3);
export const inDegrees = (value) => `${label(value)}°`;

function multiples([low, high], most, ownSteps = []) {
  const rough = (high - low) / Math.max(most, 1);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = ownSteps.find((size) => size >= rough && size < 3 * rough) ?? unit * [1, 2, 5, 10].find((size) => size * unit >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

export function linearAxis(range, text = label, ownSteps = []) {
  const shareOf = (value) => (value - range[0]) / (range[1] - range[0]);
  return { shareOf, roomPx: 60, ticks: (most) => multiples(range, most, ownSteps).map((value) => [shareOf(value), text(value)]) };
}

export const angleAxis = (range, text = inDegrees) => linearAxis(range, text, ANGLE_STEPS);

// Of Unix seconds, in UTC. Midnight bears its date.
export function timeAxis(range) {
  const days = [2, 5, 10, 20, 50, 100, 200, 500].map((count) => count * 86_400);
  const text = (seconds) => {
    const time = new Date(1000 * seconds).toISOString();
    return seconds % 86_400 ? time.slice(11, range[1] - range[0] < 600 ? 19 : 16) : time.slice(5, 10);
  };
  return { ...linearAxis(range, text, [...TIME_STEPS_S, ...days]), roomPx: 80 };
}

// Its spans lie side by side, however far apart they are. It is in MHz, or else in kHz.
export function frequencyAxis(spans, hasRate = true) {
  const total = spans.reduce((sum, [low, high]) => sum + high - low, 0);
  const starts = spans.map((_, n) => spans.slice(0, n).reduce((sum, [low, high]) => sum + high - low, 0) / total);
  const size = !hasRate ? 1 : spans[0][0] >= 1e6 ? 1e6 : 1e3;
  const shareOf = (place) => {
    const n = Math.max(0, spans.findLastIndex(([low]) => low <= place));
    return starts[n] + (place - spans[n][0]) / total;
  };
  const ticks = (most) => spans.flatMap((span) => {
    const own = multiples(span, (most * (span[1] - span[0])) / total);
    const places = own.length ? own : [+((span[0] + span[1]) / 2).toPrecision(6)];
    return places.map((place) => [shareOf(place), trimmed(place / size, 6)]);
  }).filter((_, n, all) => n % Math.ceil(all.length / (most + 1)) === 0);
  const placeOf = (share) => {
    const n = Math.max(0, starts.findLastIndex((start) => start <= share));
    return spans[n][0] + (share - starts[n]) * total;
  };
  const holds = (place) => spans.some(([low, high]) => low <= place && place <= high);
  return { shareOf, placeOf, holds, ticks, total, roomPx: 70, breaks: starts.slice(1), unit: size === 1e6 ? "MHz" : "kHz" };
}

export const placeOf = ({ frequency_hz, offset_hz }) => frequency_hz ?? offset_hz ?? 0;

export function extent(values) {
  return values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
}

export function padded(values, least) {
  const [low, high] = values.length ? extent(values) : [0, 0];
  const pad = Math.max(0.08 * (high - low), (least - (high - low)) / 2);
  return [low - pad, high + pad];
}
