// The band: its spectrum, and under it a waterfall in which each emitter has its bearing's colour.
import { make } from "./dom.js";
import { MARGIN, colourOf, coloured, frame, label, padded, path, shape, through } from "./svg.js";

const WATERFALL_S = 30;
const GREY_RANGE_DB = 25;

// The axis is in MHz, in kHz for sound or an unknown centre, or in parts of an unknown rate.
export function axisOf({ offsets_hz, levels_db, frequency_hz }) {
  if (!offsets_hz) {
    const places = levels_db.map((_, n) => n / levels_db.length - 0.5);
    return { places, range: [-0.5, 0.5], unit: "of the sample rate, from the centre" };
  }
  const size = frequency_hz >= 1e6 ? 1e6 : 1e3;
  const placeOf = (offset) => ((frequency_hz ?? 0) + offset) / size;
  const spare = (offsets_hz.at(-1) - offsets_hz[0]) / offsets_hz.length / 2;
  const range = [offsets_hz[0] - spare, offsets_hz.at(-1) + spare].map(placeOf);
  const unit = size === 1e6 ? "MHz" : frequency_hz === null ? "kHz from the centre" : "kHz";
  return { places: offsets_hz.map(placeOf), placeOf, range, unit };
}

// Where an emitter lies. A lone channel's recording has that channel as its centre.
function spanOf({ offset_hz, frequency_hz, bandwidth_hz }, axis, status) {
  const offset = status.stream?.scan ? frequency_hz - status.band.frequency_hz : offset_hz - originOf(status);
  return [-0.5, 0.5].map((side) => axis.placeOf(offset + side * bandwidth_hz));
}

const isOutside = ([from, to], { range }) => to < range[0] || from > range[1];

function originOf({ stream, band }) {
  const lone = stream?.band?.listed_hz.length === 1 && !stream.band.raster_count;
  const span = band.offsets_hz ? band.offsets_hz.at(-1) - band.offsets_hz[0] : Infinity;
  return lone && span <= stream.sample_rate_hz ? stream.band.listed_hz[0] : 0;
}

export function drawBand(svg, status, emitters, choose, addChannel) {
  const { band, linear } = status;
  const axis = axisOf(band);
  const [low, high] = padded(band.levels_db, 30);
  const up = [10 * Math.floor(low / 10), 10 * Math.ceil(high / 10)];
  const at = frame(svg, axis.range, up, (x) => `${+x.toFixed(6)}`.replace("-", "−"), label, 80);
  for (const emitter of emitters.filter((each) => each.bandwidth_hz)) {
    const [from, to] = spanOf(emitter, axis, status);
    if (isOutside([from, to], axis)) continue;
    const [[left, top], [right, bottom]] = [at(from, up[1]), at(to, up[0])];
    const box = { class: "band emitter", x: left - 1, y: top, width: right - left + 2, height: bottom - top };
    const mark = coloured(shape("rect", box), colourOf(emitter, linear));
    mark.onpointerdown = (event) => {
      event.stopPropagation();
      choose(emitter.emitter);
    };
    svg.append(mark);
  }
  svg.onpointerdown = ({ clientX }) => {
    const { left, width } = svg.getBoundingClientRect();
    const share = (clientX - left - MARGIN.left) / (width - MARGIN.left - MARGIN.right);
    if (band.offsets_hz && share >= 0 && share < 1) addChannel(band.offsets_hz[Math.floor(share * band.offsets_hz.length)]);
  };
  svg.append(path("trace", through(band.levels_db.map((level, n) => at(axis.places[n], level)))));
}

// One row of the waterfall's grey ground, drawn once.
export function greyRow({ levels_db }) {
  const floor = levels_db.toSorted((a, b) => a - b)[levels_db.length >> 2];
  const image = new ImageData(levels_db.length, 1);
  levels_db.forEach((level, n) => image.data.set([128, 136, 148, (255 * (level - floor)) / GREY_RANGE_DB], 4 * n));
  const row = new OffscreenCanvas(levels_db.length, 1);
  row.getContext("2d").putImageData(image, 0, 0);
  return row;
}

export function drawWaterfall(canvas, status, rows, history) {
  const { now_s, band, linear, stream } = status;
  const { width, height } = canvas.getBoundingClientRect();
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const axis = axisOf(band);
  const wide = width - MARGIN.left - MARGIN.right;
  const xOf = (place) => MARGIN.left + (wide * (place - axis.range[0])) / (axis.range[1] - axis.range[0]);
  const yOf = (time) => Math.round((height * (now_s - time)) / WATERFALL_S);
  while (rows.length && yOf(rows[0].seen_s) > height) rows.shift();
  rows.forEach(({ seen_s, row, frequency_hz }, n) => {
    if (frequency_hz !== band.frequency_hz) return;
    const below = yOf(Math.max(seen_s - 1, rows[n - 1]?.seen_s ?? seen_s));
    pen.drawImage(row, MARGIN.left, yOf(seen_s), wide, below - yOf(seen_s));
  });
  const step = Math.max(0.15, (stream?.analysis.hop ?? 0) / (stream?.sample_rate_hz ?? Infinity));
  for (const point of history) {
    if (!point.detected || !point.bandwidth_hz || yOf(point.seen_s) > height) continue;
    const span = spanOf(point, axis, status);
    if (isOutside(span, axis)) continue;
    const [left, right] = span.map(xOf);
    pen.fillStyle = colourOf(point, linear);
    pen.fillRect(left - 0.5, yOf(point.seen_s), right - left + 1, Math.ceil((height * step) / WATERFALL_S) + 1);
  }
  Object.assign(pen, { fillStyle: getComputedStyle(canvas).color, font: "11px system-ui", textAlign: "right" });
  for (let ago = 0; ago < WATERFALL_S; ago += 10) {
    pen.fillText(ago ? `−${ago} s` : "now", MARGIN.left - 6, yOf(now_s - ago) + 10);
  }
}

export function drawColourKey(list, linear) {
  const bearings = linear ? [-90, -60, -30, 0, 30, 60, 90] : [0, 45, 90, 135, 180, 225, 270, 315];
  list.replaceChildren(...bearings.map((bearing_deg) => {
    const item = make("li", { className: "swatch" }, `${label(bearing_deg)}°`);
    return coloured(item, colourOf({ bearing_deg }, linear));
  }), make("li", { className: "key-note" }, "from boresight"));
}
