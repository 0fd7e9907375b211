// Polls the monitor and redraws. Text from the server only ever becomes text nodes.
import { drawCompass, drawHistory, drawSpectrum } from "./charts.js";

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

const byId = (id) => document.getElementById(id);
const signed = (value, digits) => (+value.toFixed(digits) < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);
const degrees = (value, digits) => `${value.toFixed(digits).replace("-", "−")}°`;
const digitsFor = (width) => (width < 0.1 ? 3 : width < 1 ? 2 : 1);

function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const row = (...cells) => make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));

function showState(state, reason) {
  const fresh = ["signal", "quiet", "edge"].includes(state);
  document.body.dataset.state = state;
  document.body.classList.toggle("stale", !fresh);
  byId("state").textContent = STATE_NAMES[state];
  byId("reason").hidden = fresh;
  byId("reason").textContent = reason.charAt(0).toUpperCase() + reason.slice(1);
  if (state !== "signal") {
    byId("bearing").textContent = state === "quiet" ? "No signal" : "–";
    byId("interval").textContent = byId("details").textContent = "";
  }
}

function showBearing(record) {
  const digits = digitsFor(record.ci95_deg);
  const rate = record.track_rate_deg_s === null ? "" : `, ${signed(record.track_rate_deg_s, 1)}°/s`;
  byId("bearing").textContent = degrees(record.bearing_deg, Math.min(2, digits));
  byId("interval").textContent = `± ${degrees(record.ci95_deg, digits)}`;
  byId("details").textContent =
    `SNR ${signed(record.snr_db, 1)} dB · track ${degrees(record.track_deg, 1)}${rate}`;
}

function showArray({ stream, record, view }, meanings) {
  byId("tuning").textContent = [
    stream.frequency_hz && `${+(stream.frequency_hz / 1e6).toFixed(6)} MHz`,
    stream.sample_rate_hz && `${+(stream.sample_rate_hz / 1e6).toPrecision(4)} MS/s`,
    `${stream.channels} elements`,
    `window ${stream.analysis.window.toLocaleString("en")}`,
  ].filter(Boolean).join(" · ");
  byId("flags").replaceChildren(...record.flags.map((flag) =>
    make("li", {}, make("b", {}, flag.replace("_", " ")), `: ${meanings[flag] ?? ""}`)));
  byId("channels").replaceChildren(...view.faults.map((fault, k) => row(
    `${k}`,
    make("span", { className: fault ? "bad" : "ok" }, FAULT_NAMES[fault]),
    make("meter", { value: record.detected ? view.coherences[k] : 0 }),
    `${signed(view.sign_bias[2 * k], 2)}, ${signed(view.sign_bias[2 * k + 1], 2)}`,
  )));
}

function showTotals({ station, counters, events }) {
  byId("station").textContent = document.title = station;
  byId("counters").replaceChildren(...Object.entries(COUNTER_NAMES).map(([key, name]) => {
    const className = TROUBLE.has(key) && counters[key] ? "bad" : "";
    const value = make("dd", { className }, compact.format(counters[key] ?? 0));
    return make("div", {}, make("dt", {}, name), value);
  }));
  const rows = events.map((event) => row(
    event.start?.slice(11, 19) ?? "–",
    event.end ? `${((Date.parse(event.end) - Date.parse(event.start)) / 1000).toFixed(1)} s` : "now",
    `${degrees(event.bearing_deg, 1)} ± ${degrees(event.ci95_deg, 1)}`,
    `${signed(event.peak_snr_db, 1)} dB`,
  ));
  byId("events").replaceChildren(...(rows.length ? rows : [row("None yet", "", "", "")]));
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(2000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

let meanings = null;
let history = [];

async function refresh() {
  let status;
  try {
    meanings ??= await get("page/flags");
    status = await get(`page/status?since=${history.at(-1)?.[0] ?? 0}`);
  } catch {
    history = []; // the station's clock may have restarted by the time it is back
    showState("disconnected", "The station does not answer. Trying again.");
    return;
  }
  history = [...history, ...status.history].filter(([at]) => at > status.now_s - KEPT_S);
  const heard = status.record?.detected ? "signal" : status.record ? "quiet" : "edge";
  const state = status.state === "running" ? heard : status.state;
  showState(state, status.reason);
  showTotals(status);
  if (state === "signal") showBearing(status.record);
  if (status.record) showArray(status, meanings);
  drawCompass(byId("compass"), status, state === "signal");
  drawSpectrum(byId("spectrum"), status, state === "signal");
  drawHistory(byId("history"), byId("snr"), history, status);
}

for (;;) {
  await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
