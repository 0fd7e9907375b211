// Frequency against time: of emissions, and of occupancy. Each returns what its axes are in.
import { extent, frequencyAxis, placeOf, timeAxis } from "./axes.js";
import { coloured } from "./dom.js";
import { box, colourOf, frame, path } from "./svg.js";
import { angleOf } from "./words.js";

const QUARTER_S = 900;
const BREAK_HZ = 5e6; // of silence, which is left out of the axis
const UNCUT_HZ = 12_500;
const SHADES = 10;

const secondsOf = (time) => Date.parse(time) / 1000;

function edgesOf(channel) {
  return [-0.5, 0.5].map((side) => placeOf(channel) + side * (channel.bandwidth_hz ?? UNCUT_HZ));
}

function spansOf(channels, spareHz) {
  const spans = [];
  for (const [low, high] of channels.map(edgesOf).sort((one, other) => one[0] - other[0])) {
    if (low - spareHz < spans.at(-1)?.[1] + BREAK_HZ) spans.at(-1)[1] = Math.max(spans.at(-1)[1], high + spareHz);
    else spans.push([low - spareHz, high + spareHz]);
  }
  return spans;
}

// Boxes that look alike are one path, since there may be thousands.
function drawBoxes(svg, boxes, { spareHz, leastPx, styled }) {
  const up = frequencyAxis(spansOf(boxes.map(({ channel }) => channel), spareHz));
  const [first_s, last_s] = extent(boxes.flatMap(({ times_s }) => times_s));
  const at = frame(svg, timeAxis([first_s, Math.max(last_s, first_s + 10)]), up);
  const paths = new Map();
  for (const { channel, times_s, look } of boxes) {
    const [low, high] = edgesOf(channel);
    const shares = [high, low].map((edge) => up.shareOf(placeOf(channel)) + (edge - placeOf(channel)) / up.total);
    paths.set(look, (paths.get(look) ?? "") + box(...times_s.map((time, n) => [at(time, 0)[0], at.place(0, shares[n])[1]]), leastPx));
  }
  svg.append(...[...paths].sort(([one], [other]) => one - other).map(([look, d]) => styled(d, look)));
  return `${up.unit} against UTC`;
}

export function drawEmissions(svg, events, now, linear) {
  const boxes = events.map((event) => ({
    channel: event,
    times_s: [event.start, event.end ?? now].map(secondsOf),
    look: colourOf({ bearing_deg: angleOf(event)[0] }, linear),
  }));
  return drawBoxes(svg, boxes, { spareHz: 25e3, leastPx: 2.5, styled: (d, colour) => coloured(path("emission", d), colour) });
}

// Any use at all shows, and what was not observed has no cell.
export function drawOccupancy(svg, cells, now) {
  const boxes = cells.map((cell) => ({
    channel: cell,
    times_s: [secondsOf(cell.start), Math.min(secondsOf(cell.start) + QUARTER_S, secondsOf(now))],
    look: Math.ceil(SHADES * cell.busy),
  }));
  const styled = (d, shade) => coloured(path("cell", d), `color-mix(in srgb, var(--bad) ${shade && 15 + (85 * shade) / SHADES}%, var(--grid))`);
  return drawBoxes(svg, boxes, { spareHz: 0, leastPx: 1, styled });
}
