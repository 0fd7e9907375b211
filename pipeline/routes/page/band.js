// The band's spectrum, with its emitters and its listed channels.
import { frequencyAxis, linearAxis, padded, placeOf } from "./axes.js";
import { coloured, make, show } from "./dom.js";
import { MARGIN, box, colourOf, frame, path, through } from "./svg.js";
import { trimmed } from "./words.js";

const REACH_PX = 8;

export const axisOf = (band) => frequencyAxis(band.spans, band.has_rate);

export function unitOf(band) {
  if (!band.has_rate) return "parts of the sample rate, from the centre";
  return axisOf(band).unit + (band.centre_hz === null ? " from the centre" : "");
}

// Gives its edges as shares of the axis.
export function sharesOf(channel, axis) {
  return [-0.5, 0.5].map((side) => axis.shareOf(placeOf(channel)) + (side * channel.bandwidth_hz) / axis.total);
}

export function drawBand(svg, { band, linear, channels = [] }, onAir, cursorHz) {
  const axis = axisOf(band);
  const [low, high] = padded(band.levels_db.filter((level) => level !== null), 30);
  const up = linearAxis([10 * Math.floor(low / 10), 10 * Math.ceil(high / 10)]);
  const { place } = frame(svg, axis, up);
  const strip = (kind, [from, to]) => path(kind, box(place(from, 1), place(to, 0), 3));
  const within = (all) => all.filter((each) => each.bandwidth_hz && axis.holds(placeOf(each)));
  const isOnAir = (channel) => onAir.some((each) => each.offset_hz === channel.offset_hz);
  const runs = [[]];
  band.levels_db.forEach((level, n) => (level === null ? runs.push([]) : runs.at(-1).push(place((n + 0.5) / band.levels_db.length, up.shareOf(level)))));
  svg.append(
    ...(band.heard ? [strip("heard", band.heard.map(axis.shareOf))] : []),
    ...within(channels).map((channel) => strip(isOnAir(channel) ? "listed" : "listed silent", sharesOf(channel, axis))),
    ...within(onAir).map((emitter) => coloured(strip("band emitter", sharesOf(emitter, axis)), colourOf(emitter, linear))),
    path("trace", runs.filter((run) => run.length).map(through).join("")),
    ...(cursorHz !== null && axis.holds(cursorHz) ? [path("cursor", through([0, 1].map((y) => place(axis.shareOf(cursorHz), y))))] : []),
  );
}

// Gives the frequency under a click, and any emitter there.
export function pickInBand(svg, { clientX }, band, onAir) {
  const { left, width } = svg.getBoundingClientRect();
  const [axis, wide] = [axisOf(band), width - MARGIN.left - MARGIN.right];
  const share = (clientX - left - MARGIN.left) / wide;
  const missPx = (emitter) => wide * (Math.abs(axis.shareOf(placeOf(emitter)) - share) - emitter.bandwidth_hz / axis.total / 2);
  const near = onAir.filter((each) => each.bandwidth_hz && missPx(each) < REACH_PX);
  const placeHz = band.has_rate && share >= 0 && share <= 1 ? axis.placeOf(share) : null;
  return { placeHz, emitter: near.sort((one, other) => missPx(one) - missPx(other))[0] };
}

export function drawColourKey(list, linear, from = "boresight") {
  const bearings = linear ? [-90, -60, -30, 0, 30, 60, 90] : [0, 45, 90, 135, 180, 225, 270, 315];
  const swatch = (bearing_deg) => coloured(make("li", { class: "swatch" }, `${trimmed(bearing_deg, 0)}°`), colourOf({ bearing_deg }, linear));
  show(list, ...bearings.map(swatch), make("li", { class: "key-note" }, `from ${from}`));
}
