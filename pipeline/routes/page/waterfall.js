// Under the spectrum: its past in grey, and each emitter in its bearing's colour.
import { placeOf } from "./axes.js";
import { axisOf, sharesOf } from "./band.js";
import { MARGIN, colourOf } from "./svg.js";

const SHOWN_S = 30;
const ROWS_A_SECOND = 10;
const COLUMNS = 1024;
const GREY_RANGE_DB = 25;
const FRESH_S = 1;

// Only what is new is painted on it, at the top.
const sheet = new OffscreenCanvas(COLUMNS, SHOWN_S * ROWS_A_SECOND);
const pen = sheet.getContext("2d");
let painted = null;

function paintGrey({ levels_db, heard }, axis, rows) {
  const [from, to] = (heard?.map(axis.shareOf) ?? [0, 1]).map((share) => Math.round(share * levels_db.length));
  const floor = levels_db.slice(from, to).toSorted((a, b) => a - b)[(to - from) >> 2];
  const image = new ImageData(levels_db.length, 1);
  levels_db.forEach((level, n) => {
    if (from <= n && n < to && level !== null) image.data.set([128, 136, 148, (heard ? 24 : 0) + (255 * (level - floor)) / GREY_RANGE_DB], 4 * n);
  });
  const line = new OffscreenCanvas(levels_db.length, 1);
  line.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(line, 0, 0, COLUMNS, rows);
}

function paint({ run, now_s, band, linear, stream }, points) {
  const [axis, key, top] = [axisOf(band), `${run} ${band.spans}`, Math.floor(now_s * ROWS_A_SECOND)];
  if (key !== painted?.key) {
    pen.clearRect(0, 0, COLUMNS, sheet.height);
    painted = { key, top, until_s: painted ? band.seen_s : 0 };
  }
  const rows = top - painted.top;
  if (rows > 0) {
    pen.globalCompositeOperation = "copy";
    pen.drawImage(sheet, 0, rows);
    pen.globalCompositeOperation = "source-over";
    if (now_s - band.seen_s < FRESH_S) paintGrey(band, axis, Math.min(rows, FRESH_S * ROWS_A_SECOND));
    painted.top = top;
  }
  const step_s = Math.max(0.15, (stream?.analysis.hop ?? 0) / (stream?.sample_rate_hz ?? Infinity));
  for (const point of points.slice(points.findLastIndex(({ seen_s }) => seen_s <= painted.until_s) + 1)) {
    if (!point.detected || !point.bandwidth_hz || !axis.holds(placeOf(point))) continue;
    const [left, right] = sharesOf(point, axis).map((share) => share * COLUMNS);
    pen.fillStyle = colourOf(point, linear);
    pen.fillRect(left - 1, painted.top - Math.floor(point.seen_s * ROWS_A_SECOND), right - left + 2, Math.ceil(step_s * ROWS_A_SECOND) + 1);
  }
  painted.until_s = Math.max(painted.until_s, points.at(-1)?.seen_s ?? 0);
}

export function drawWaterfall(canvas, status, points) {
  paint(status, points);
  const { width, height } = canvas.getBoundingClientRect();
  Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio });
  const screen = canvas.getContext("2d");
  screen.scale(devicePixelRatio, devicePixelRatio);
  screen.drawImage(sheet, MARGIN.left, 0, width - MARGIN.left - MARGIN.right, height);
  Object.assign(screen, { fillStyle: getComputedStyle(canvas).color, font: "11px system-ui", textAlign: "right" });
  for (let ago_s = 0; ago_s < SHOWN_S; ago_s += 10) {
    screen.fillText(ago_s ? `−${ago_s} s` : "now", MARGIN.left - 6, (height * ago_s) / SHOWN_S + 10);
  }
}
