// Polls the monitor and redraws.
import { axisOf, drawBand, drawColourKey, drawWaterfall, greyRow } from "./band.js";
import { drawHistory, drawSpectrum } from "./charts.js";
import { addChannel, offerControls } from "./control.js";
import { drawCompass } from "./compass.js";
import { byId, get, keepCalling, make, row } from "./dom.js";
import { mapIn } from "./map.js";
import { colourOf, coloured } from "./svg.js";

const POLL_MS = 200;
const KEPT_S = 120;
const STATE_NAMES = {
  signal: "Signal",
  quiet: "No signal",
  edge: "Publishing bits",
  starting: "Starting",
  waiting: "Waiting for the radio",
  stalled: "No samples",
  disconnected: "Disconnected",
};
const FLAG_NAMES = {
  ghost: "Ghost",
  uncalibrated: "Uncalibrated",
  poor_fit: "Poor fit",
  ambiguous: "Ambiguous",
  locked_tone: "Locked tone",
  bad_channel: "Bad channel",
  clipped: "Clipping",
  fading: "Fading",
};
const POINT_FIELDS = ["seen_s", "emitter", "offset_hz", "bandwidth_hz", "bearing_deg", "ci95_deg", "snr_db", "flags", "azimuth_deg", "azimuth_ci95_deg", "frequency_hz"];
const FAULT_NAMES = { "": "OK", stuck: "Stuck", incoherent: "Dead or out of step" };
const COUNTER_NAMES = {
  snapshots: "Snapshots",
  windows: "Windows",
  dropped_snapshots: "Dropped",
  lost_snapshots: "Lost",
  gaps: "Gaps",
  reconnects: "Reconnects",
};
const TROUBLE = new Set(["dropped_snapshots", "lost_snapshots", "gaps", "reconnects"]);
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

const signed = (value, digits) => (+value.toFixed(digits) < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);
const degrees = (value, digits) => `${value.toFixed(digits).replace("-", "−")}°`;
const digitsFor = (width) => (width < 0.1 ? 3 : width < 1 ? 2 : 1);
const withInterval = (angle, width) => `${degrees(angle, 1)} ± ${degrees(width, Math.min(2, digitsFor(width)))}`;

const share = (value) => make("span", { className: "share" }, make("meter", { value }), `${Math.round(100 * value)}%`);

const flagOf = (record) => FLAG_NAMES[Object.keys(FLAG_NAMES).find((flag) => record.flags.includes(flag))];

function frequencyOf({ frequency_hz, offset_hz }) {
  if (!frequency_hz) return offset_hz === undefined ? "" : `${signed(offset_hz / 1e3, 2)} kHz`;
  return frequency_hz < 1e6 ? `${+(frequency_hz / 1e3).toFixed(3)} kHz` : `${(frequency_hz / 1e6).toFixed(4)} MHz`;
}

function showState(state, reason, name = STATE_NAMES[state]) {
  const fresh = ["signal", "doubtful", "quiet", "edge"].includes(state);
  document.body.dataset.state = state;
  document.body.classList.toggle("stale", !fresh);
  byId("state").textContent = name;
  byId("reason").hidden = fresh;
  byId("reason").textContent = reason.charAt(0).toUpperCase() + reason.slice(1);
  byId("bearing").textContent = state === "quiet" ? "No signal" : "–";
  byId("frame").textContent = byId("interval").textContent = byId("details").textContent = "";
}

// The angle to walk by, and its interval: from true north wherever that is known.
const isTrue = (record) => typeof record.azimuth_deg === "number";
const angleOf = (record) => (isTrue(record) ? [record.azimuth_deg, record.azimuth_ci95_deg] : [record.bearing_deg, record.ci95_deg]);
const angleText = (record, headed) => withInterval(...angleOf(record)) + (headed && !isTrue(record) ? " from boresight" : "");

function showBearing(record, headed) {
  const [angle, width] = angleOf(record);
  const digits = digitsFor(width);
  const mirror = typeof record.mirror_azimuth_deg === "number" ? `, or ${degrees(record.mirror_azimuth_deg, 1)} if it is behind the line` : "";
  byId("frame").textContent = isTrue(record) ? `from true north${mirror}` : `from boresight${headed ? ": the heading is not known now" : ""}`;
  const rate = record.track_rate_deg_s === null ? "" : `, ${signed(record.track_rate_deg_s, 1)}°/s`;
  byId("bearing").textContent = degrees(angle, Math.min(2, digits));
  byId("interval").textContent = `± ${degrees(width, digits)}`;
  byId("details").textContent = [
    record.emitter !== undefined && `#${record.emitter}`,
    frequencyOf(record),
    record.elevation_deg !== undefined && `elevation ${withInterval(record.elevation_deg, record.elevation_ci95_deg)}`,
    `SNR ${signed(record.snr_db, 1)} dB`,
    isTrue(record) ? `${degrees(record.bearing_deg, 1)} from boresight` : `track ${degrees(record.track_deg, 1)}${rate}`,
  ].filter(Boolean).join(" · ");
}

function showArray({ stream, summary, record, view }, meanings) {
  byId("tuning").textContent = [
    stream.frequency_hz && `${+(stream.frequency_hz / 1e6).toFixed(6)} MHz`,
    stream.sample_rate_hz && `${+((stream.band?.input_rate_hz ?? stream.sample_rate_hz) / 1e6).toPrecision(4)} MS/s`,
    summary,
    stream.scan?.revisit_s && `revisited every ${+stream.scan.revisit_s.toPrecision(3)} s`,
    `${stream.channels} elements`,
    `window ${stream.analysis.window.toLocaleString("en")}`,
  ].filter(Boolean).join(" · ");
  byId("flags").replaceChildren(...(record?.flags ?? []).map((flag) =>
    make("li", {}, make("b", {}, flag.replace("_", " ")), `: ${meanings[flag] ?? ""}`)));
  byId("channels").replaceChildren(...(view?.faults ?? []).map((fault, k) => row(
    `${k}`,
    make("span", { className: fault ? "bad" : "ok" }, FAULT_NAMES[fault]),
    share(record?.detected ? view.coherences[k] ** 2 : 0),
    `${signed(view.sign_bias[2 * k], 2)}, ${signed(view.sign_bias[2 * k + 1], 2)}`,
  )));
}

function showEmitters({ emitters, linear, stream, headed }, shown) {
  byId("emitter-panel").classList.toggle("uncut", !stream.band);
  byId("emitter-panel").classList.toggle("level", !stream.analysis.elevation_deg);
  const rows = emitters.map((emitter) => {
    const number = make("button", { className: "swatch", ariaPressed: emitter.emitter === chosen }, `${emitter.emitter}`);
    const line = row(
      coloured(number, colourOf(emitter, linear)),
      frequencyOf(emitter),
      emitter.bandwidth_hz ? `${+(emitter.bandwidth_hz / 1e3).toFixed(3)} kHz` : "",
      angleText(emitter, headed),
      emitter.elevation_deg === undefined ? "" : withInterval(emitter.elevation_deg, emitter.elevation_ci95_deg),
      `${signed(emitter.snr_db, 0)} dB`,
      make("span", { className: "flagged" }, flagOf(emitter) ?? ""),
    );
    line.className = emitter.emitter === shown ? "shown" : "";
    line.onpointerdown = () => choose(emitter.emitter);
    number.onkeydown = ({ key }) => ["Enter", " "].includes(key) && choose(emitter.emitter);
    return line;
  });
  const focused = document.activeElement.closest("#emitters button")?.textContent;
  byId("emitters").replaceChildren(...(rows.length ? rows : [row("", "", "", "None on the air", "", "", "")]));
  [...byId("emitters").querySelectorAll("button")].find((each) => each.textContent === focused)?.focus({ preventScroll: true });
}

function showBand(status, emitters) {
  byId("band-panel").hidden = !status.band;
  if (!status.band) return;
  if (status.state === "running") greyRows.push({ seen_s: status.now_s, row: greyRow(status.band), frequency_hz: status.band.frequency_hz });
  const cut = Boolean(status.stream?.band);
  byId("band-unit").textContent = `dB against ${axisOf(status.band).unit}`;
  byId("band-hint").hidden = cut || status.several;
  byId("colours").hidden = !cut;
  drawColourKey(byId("colours"), status.linear);
  drawBand(byId("band"), status, emitters, choose, addChannel);
  drawWaterfall(byId("waterfall"), status, greyRows, history);
}

function showTotals({ station, counters, events, headed }) {
  byId("station").textContent = document.title = station;
  byId("counters").replaceChildren(...Object.entries(COUNTER_NAMES).map(([key, name]) => {
    const className = TROUBLE.has(key) && counters[key] ? "bad" : "";
    const value = make("dd", { className }, compact.format(counters[key] ?? 0));
    return make("div", {}, make("dt", {}, name), value);
  }));
  const rows = events.map((event) => row(
    event.start?.slice(11, 19) ?? "–",
    frequencyOf(event) || "–",
    event.end ? `${((Date.parse(event.end) - Date.parse(event.start)) / 1000).toFixed(1)} s` : "now",
    angleText(event, headed),
    `${signed(event.peak_snr_db, 1)} dB`,
  ));
  byId("events").replaceChildren(...(rows.length ? rows : [row("None yet", "", "", "", "")]));
}

let meanings = null;
let history = [];
const greyRows = [];
// The user's choice of emitter, and otherwise the strongest for as long as it is on the air.
let chosen = null;
let followed = null;

function choose(emitter) {
  chosen = chosen === emitter ? null : (emitter ?? null);
}

function pointOf(values) {
  const point = Object.fromEntries(POINT_FIELDS.map((name, n) => [name, values[n]]));
  return { ...point, detected: point.bearing_deg !== null };
}

function inAzimuth(point) {
  return { ...point, detected: isTrue(point), bearing_deg: point.azimuth_deg, ci95_deg: point.azimuth_ci95_deg };
}

function stateOf({ state, stream, record, emitters }, several) {
  if (state !== "running" || !stream) return [state === "running" ? "edge" : state];
  const real = emitters.filter(({ flags }) => !flags.includes("ghost"));
  if (record?.detected && flagOf(record)) return ["doubtful", flagOf(record)];
  if (several && real.length) return ["signal", `${real.length} emitter${real.length > 1 ? "s" : ""}`];
  return [record?.detected ? "signal" : "quiet"];
}

async function refresh() {
  let status;
  const asked = chosen ?? followed;
  try {
    if (!meanings) offerControls(await get("page/control"));
    meanings ??= await get("page/flags");
    status = await get(`page/status?since=${history.at(-1)?.seen_s ?? 0}&emitter=${asked ?? ""}`);
  } catch {
    history = []; // the station's clock may have restarted by the time it is back
    greyRows.length = 0;
    chosen = followed = meanings = null;
    showState("disconnected", "The station does not answer. Trying again.");
    return;
  }
  const several = Boolean(status.several);
  const detected = status.state === "running" && Boolean(status.record?.detected);
  history = [...history, ...status.history.map(pointOf)].filter(({ seen_s }) => seen_s > status.now_s - KEPT_S);
  followed = detected ? (status.record.emitter ?? null) : null;
  if (!detected && asked !== chosen) return refresh();
  const shown = followed ?? chosen;
  const emitters = status.state === "running" ? status.emitters : [];
  const [state, name] = stateOf(status, several);
  showState(state, status.reason, name);
  showTotals(status);
  if (detected) showBearing(status.record, status.headed);
  else if (several && chosen !== null) byId("details").textContent = `#${chosen} is off the air`;
  if (status.stream) showArray(status, meanings);
  byId("emitter-panel").hidden = !several;
  if (several) showEmitters(status, shown);
  showBand(status, emitters);
  drawCompass(byId("compass"), status, detected, several ? emitters : [], choose);
  byId("lobe-key").hidden = Boolean(status.stream?.analysis.elevation_deg);
  drawSpectrum(byId("spectrum"), status, detected);
  byId("map-panel").hidden = !status.placed;
  for (const title of document.querySelectorAll(".angle")) title.textContent = status.headed ? "Azimuth" : "Bearing";
  const points = status.headed ? history.map(inAzimuth) : history;
  const own = points.filter(({ emitter }) => !several || emitter === shown);
  const inChannel = (point) => point.detected && point.emitter !== shown && point.offset_hz === own.at(-1)?.offset_hz && point.frequency_hz === own.at(-1)?.frequency_hz;
  const mates = status.stream?.analysis.sources !== 1 && chosen === null ? points.filter(inChannel) : [];
  byId("whose").textContent = several && shown !== null ? `of #${shown}${mates.length ? ", and in grey of the others in its channel" : ""}` : "";
  drawHistory(byId("history"), byId("snr"), own, mates, { ...status, linear: status.linear && !status.headed });
}

keepCalling(refresh, POLL_MS);
const drawMap = await mapIn(byId("map-panel"));
keepCalling(() => byId("map-panel").hidden || get("page/map").then(drawMap, () => null), 1000);
