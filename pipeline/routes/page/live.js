// The live view, and which emitter it follows.
import { drawBand, drawColourKey, pickInBand, unitOf } from "./band.js";
import { drawHistory, drawSpectrum } from "./charts.js";
import { drawCompass, pickOnDial } from "./compass.js";
import { addChannel } from "./control.js";
import { byId, onClick, show } from "./dom.js";
import { showReadout } from "./readout.js";
import { keyOf, showElements, showEmitters, showTotals } from "./tables.js";
import { drawWaterfall } from "./waterfall.js";
import { ago, frequencyOf, isTrue, megahertz, nameOf } from "./words.js";

const OLD_SPECTRUM_S = 2;

// The user's choice of emitter, and otherwise the strongest for as long as it is on the air.
let chosen = null;
let followed = null;
// Where the spectrum was clicked, and the status that was last drawn.
let cursorHz = null;
let drawn = null;

const onAirIn = (status) => (status.state === "running" ? status.emitters.filter((each) => each.is_on_air) : []);

function choose(emitter) {
  if (emitter && drawn.several) chosen = chosen && keyOf(chosen) === keyOf(emitter) ? null : emitter;
}

// Gives the next question's parameters, and the function that takes its answer.
export function following() {
  const [asked, wanted] = [chosen, chosen ?? followed];
  const whom = wanted && { emitter_id: wanted.emitter_id };
  return [{ ...whom, insist: Boolean(chosen) }, ({ emitters, shown }) => {
    followed = emitters[shown] ?? null;
    if (chosen && chosen === asked && followed) chosen = followed;
  }];
}

// After a restart, only the numbers of a history on disk mean what they did.
export function forgetEmitters({ is_history_kept }) {
  followed = null;
  chosen = is_history_kept && chosen?.is_confirmed ? chosen : null;
}

function showBand(status, onAir, points) {
  const { band, stream, control, now_s } = status;
  byId("band-panel").hidden = !band;
  if (!band) return;
  const isOld = now_s - band.seen_s > OLD_SPECTRUM_S;
  const hearing = band.heard && !isOld && `; hearing ${band.heard.map((hertz) => megahertz(Math.round(hertz / 1e4) * 1e4)).join(" to ")}`;
  show(byId("band-unit"), `dB against ${unitOf(band)}`, hearing, isOld && `; from ${ago(now_s - band.seen_s)}`);
  byId("band").classList.toggle("old", isOld);
  byId("colours").hidden = !stream?.band;
  drawColourKey(byId("colours"), status.linear);
  drawBand(byId("band"), status, onAir, cursorHz);
  drawWaterfall(byId("waterfall"), status, points);
  const mayAdd = Boolean(control?.allowed && band.has_rate && !control.settings.scan);
  cursorHz = mayAdd ? cursorHz : null;
  const where = cursorHz !== null && frequencyOf(band.centre_hz === null ? { offset_hz: cursorHz } : { frequency_hz: cursorHz });
  byId("listen").hidden = !where;
  show(byId("listen"), where && (control.settings.survey ? `End the survey, and listen at ${where}` : `Add a channel at ${where}`));
  show(byId("band-hint"), !where && [
    !stream?.band && !status.several && "A strong signal hides far weaker ones. A survey finds them all.",
    mayAdd && "Click the spectrum to pick a channel.",
  ].filter(Boolean).join(" "));
}

function showCharts(status, emitter, allPoints) {
  const { several, headed } = status;
  const asShown = (point) => (headed ? { ...point, detected: isTrue(point), bearing_deg: point.azimuth_deg, ci95_deg: point.azimuth_ci95_deg } : point);
  const isOwn = (point) => !several || point.emitter_id === emitter?.emitter_id;
  const isBeside = (point) => point.detected && !isOwn(point) && point.offset_hz === emitter.offset_hz && point.frequency_hz === emitter.frequency_hz;
  const mates = emitter && !chosen && status.stream.analysis.sources !== 1 ? allPoints.filter(isBeside) : [];
  show(byId("whose"), emitter && nameOf(emitter) && `of ${nameOf(emitter)}`, mates.length && ", and in grey of the others in its channel");
  drawHistory(byId("history"), byId("snr"), allPoints.filter(isOwn).map(asShown), mates.map(asShown), { ...status, linear: status.linear && !headed });
}

export function showLive(status, points, words) {
  drawn = status;
  const [emitter, onAir] = [status.emitters[status.shown], onAirIn(status)];
  const isRunning = status.state === "running" && Boolean(status.stream);
  const detected = isRunning && Boolean(status.record?.detected && status.is_live);
  showReadout(status, { emitter, chosen, isRunning }, words);
  drawCompass(byId("compass"), status, detected, status.several ? onAir : []);
  byId("lobe-key").hidden = Boolean(status.stream?.analysis.elevation_deg);
  showBand(status, onAir, points);
  byId("map-panel").hidden = !status.placed;
  byId("emitter-panel").hidden = !status.several;
  if (status.several) showEmitters(status, emitter, chosen);
  showElements(status);
  showCharts(status, emitter, points);
  drawSpectrum(byId("spectrum"), status, detected);
  showTotals(status);
}

onClick(byId("emitters"), "key", (key) => choose(drawn.emitters.find((each) => keyOf(each) === key)));
byId("let-go").onclick = () => (chosen = null);
byId("compass").onclick = (event) => choose(pickOnDial(byId("compass"), event));
byId("band").onclick = (event) => {
  const { placeHz, emitter } = pickInBand(byId("band"), event, drawn.band, onAirIn(drawn));
  choose(emitter);
  cursorHz = emitter ? (drawn.control?.settings.survey ? (emitter.frequency_hz ?? emitter.offset_hz) : null) : placeHz;
};
byId("listen").onclick = () => {
  addChannel(cursorHz - (drawn.band.centre_hz ?? 0));
  cursorHz = null;
};
