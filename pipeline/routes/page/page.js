// Follows the station, says what state it is in, and shows the view that the address names.
import { get, keepCalling } from "./ask.js";
import { showCalibration } from "./calibration.js";
import { showControls } from "./control.js";
import { byId, make, show } from "./dom.js";
import { showHistory } from "./history.js";
import { following, forgetEmitters, showLive } from "./live.js";
import { showPlacesIn } from "./places.js";
import { ago, counted, duration, flagNames, megahertz, sentence } from "./words.js";

const POLL_MS = 200;
const LATE_S = 2;
const KEPT_S = 120;
const AWAY_S = 20;
const STATE_NAMES = { starting: "Starting", waiting: "Waiting for the radio", stalled: "No samples" };
const EMITTER_FIELDS = ["is_confirmed", "label", "is_on_air", "began_s"];

let words = null;
let points = [];
// The last answer, when it was asked for and when it came, and whether a later question has failed.
let last = null;
let awaySince = null;

const viewName = () => (location.hash.startsWith("#history") ? "history" : "live");

function named(fields, values) {
  const point = Object.fromEntries(fields.map((name, n) => [name, values[n]]));
  point.detected = point.bearing_deg !== null;
  return point;
}

// Gives the state, its name and any reason.
function stateOf({ state, reason, filled, stream, record, is_live, emitters, several, cautions }) {
  if (state === "disconnected" || state === "ended") return [state, state === "ended" ? "Ended" : last.hasFailed ? "Disconnected" : "Connecting", reason];
  if (filled !== null) return ["filling", `Filling ${Math.floor(100 * filled)}%`];
  if (state !== "running") return [state, STATE_NAMES[state], reason];
  if (!stream) return ["edge", "Publishing bits"];
  const [flag] = record?.detected && is_live ? flagNames(record.flags) : [];
  if (flag || cautions.length) return ["doubtful", flag ?? "Check the calibration"];
  const count = emitters.filter(({ flags, is_on_air }) => is_on_air && !flags.includes("ghost")).length;
  if (several && count) return ["signal", counted(count, "emitter")];
  return record?.detected && is_live ? ["signal", "Signal"] : ["quiet", "No signal"];
}

function tuningOf({ stream, summary, left_s }) {
  return stream ? [
    stream.frequency_hz && !stream.scan && megahertz(stream.frequency_hz),
    stream.sample_rate_hz && `${+((stream.band?.input_rate_hz ?? stream.sample_rate_hz) / 1e6).toPrecision(4)} MS/s`,
    summary,
    stream.scan?.revisit_s && `revisited every ${+stream.scan.revisit_s.toPrecision(2)} s`,
    `${stream.channels} elements`,
    `window ${stream.analysis.window.toLocaleString("en")}`,
    left_s > 0 && `ends in ${duration(left_s)}`,
  ].filter(Boolean).join(" · ") : "";
}

function showHeader(status) {
  const [state, name, reason] = stateOf(status);
  document.body.dataset.state = state;
  document.body.classList.toggle("stale", Boolean(reason));
  document.title = status.station;
  show(byId("station"), status.station);
  show(byId("tuning"), tuningOf(status));
  show(byId("state"), name);
  const missed = awaySince && make("li", { class: "note" }, make("a", { href: `#history?from=${awaySince}` }, "See what was heard while you were away"));
  show(byId("notices"), ...[reason, ...status.cautions].filter(Boolean).map((text) => make("li", {}, sentence(text))), missed);
  for (const title of document.querySelectorAll(".angle")) show(title, status.headed ? "Azimuth" : "Bearing");
}

// The last answer as it stands now: its clocks run on, and it stops counting as live.
function present() {
  const { status, answeredMs, hasFailed } = last;
  const age_s = (Date.now() - answeredMs) / 1000;
  const aged = { ...status, now_s: status.now_s + age_s, now: new Date(Date.parse(status.now) + 1000 * age_s).toISOString() };
  if (!hasFailed && age_s < LATE_S) return aged;
  const hasEnded = hasFailed && status.left_s !== null && status.left_s < LATE_S;
  const reason = hasEnded ? "The run has lasted as long as it was set to." : "The station does not answer. Trying again.";
  return { ...aged, state: hasEnded ? "ended" : "disconnected", reason: `${reason} What is shown is from ${ago(Math.max(1, age_s))}.`, left_s: null };
}

function draw() {
  const view = viewName();
  for (const name of ["live", "history"]) {
    byId(`${name}-view`).hidden = name !== view;
    byId(`${name}-tab`).ariaCurrent = name === view ? "page" : null;
  }
  if (view === "history") awaySince = null;
  if (!last) return;
  const status = present();
  showHeader(status);
  showControls(status, last.askedMs);
  showCalibration(status);
  if (view === "live") showLive(status, points, words);
  else showHistory(status);
}

async function refresh() {
  const [[whom, follow], askedMs] = [following(), Date.now()];
  const since = last && { run: last.status.run, since: points.at(-1)?.seen_s ?? 0 };
  let status;
  try {
    status = await get(`page/status?${new URLSearchParams({ ...since, ...whom })}`);
    if (status.run !== last?.status.run) words = await get("page/words");
  } catch {
    if (last) last.hasFailed = true;
    return;
  }
  status.emitters = (status.emitters ?? []).map((values) => named([...EMITTER_FIELDS, ...words.point_fields], values));
  if (status.run === last?.status.run) follow(status);
  else {
    points = [];
    forgetEmitters(status);
  }
  if (last && askedMs - last.answeredMs > 1000 * AWAY_S) awaySince ??= `${last.status.now.slice(0, 19)}Z`;
  points = points.filter(({ seen_s }) => seen_s > status.now_s - KEPT_S).concat(status.points.map((values) => named(words.point_fields, values)));
  last = { status, askedMs, answeredMs: Date.now(), hasFailed: false };
  draw();
}

window.onhashchange = document.onvisibilitychange = draw;
setInterval(() => last && (last.hasFailed || Date.now() - last.answeredMs > 1000) && !document.hidden && draw(), 500);
draw();
keepCalling(refresh, POLL_MS);
showPlacesIn(byId("map-panel"));
