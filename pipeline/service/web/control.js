// The controls, shown only if the station allows them.
import { byId } from "./dom.js";

const form = byId("controls");
const DEFAULT_WIDTH = "12.5k";
const DEFAULT_WINDOW = "200ms";
const SHOWN_AS = {
  frequency: (hertz) => `${+(hertz / 1e6).toFixed(6)}M`,
  channel_offset: (list) => list.map((hertz) => `${+(hertz / 1e3).toFixed(3)}k`).join(", "),
};
SHOWN_AS.channel_bandwidth = SHOWN_AS.channel_offset;

let settings = null;

function say(text, bad = false) {
  Object.assign(byId("outcome"), { textContent: text, className: bad ? "bad" : "quiet" });
}

async function call(method, path, body) {
  const token = byId("token").value.trim();
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) });
  const text = await response.text();
  if (!response.ok) throw new Error(text.startsWith("{") ? JSON.parse(text).error : text);
  return text;
}

function shown(name) {
  const value = settings[name];
  return value === null ? "" : `${SHOWN_AS[name]?.(value) ?? value}`;
}

function show(text) {
  settings = JSON.parse(text);
  for (const field of form.querySelectorAll("[name]")) {
    if (field.type === "checkbox") field.checked = settings[field.name];
    else field.value = shown(field.name);
  }
}

async function attempt(doing, action) {
  say(doing);
  form.ariaBusy = true;
  try {
    say(await action());
  } catch (error) {
    say(error.message, true);
  }
  form.ariaBusy = false;
}

// Only what was edited is sent, so that nothing is retuned for nothing.
function edits() {
  const changes = {};
  for (const { name, type, checked, value } of form.querySelectorAll("[name]")) {
    if (type === "checkbox" ? checked !== settings[name] : value.trim() !== shown(name)) {
      changes[name] = type === "checkbox" ? checked : value.trim() || null;
    }
  }
  return changes;
}

// Channels need a width, and a window in snapshots would last far longer at their rate.
function completed(changes) {
  const next = { ...settings, ...changes };
  if (changes.survey && next.channel_offset !== null) next.channel_offset = changes.channel_offset = null;
  if (next.survey || next.channel_offset !== null) {
    if (next.channel_bandwidth === null) changes.channel_bandwidth = DEFAULT_WIDTH;
    else if (next.channel_bandwidth.length > 1 && !changes.channel_bandwidth && next.survey) changes.channel_bandwidth = next.channel_bandwidth[0];
    if (settings.channel_bandwidth === null && !("window" in changes) && typeof next.window !== "string") {
      Object.assign(changes, { window: DEFAULT_WINDOW, hop: null });
    }
  } else if (("survey" in changes || "channel_offset" in changes) && !("channel_bandwidth" in changes)) {
    changes.channel_bandwidth = null;
  }
  return changes;
}

function apply(changes) {
  return attempt("Applying…", async () => {
    show(await call("PATCH", "api/settings", completed(changes)));
    return "Applied.";
  });
}

export function addChannel(offset) {
  if (!settings || form.hidden) return;
  const widths = settings.channel_bandwidth ?? [12500];
  const step = widths.at(-1) / 5;
  const listed = settings.survey || !settings.channel_bandwidth ? [] : (settings.channel_offset ?? [0]);
  const changes = { ...edits(), survey: false, channel_offset: [...listed, Math.round(offset / step) * step] };
  if (widths.length > 1) changes.channel_bandwidth = [...widths, widths.at(-1)];
  apply(changes);
}

function load() {
  return attempt("", async () => {
    show(await call("GET", "api/settings"));
    return "Click the spectrum to add a channel.";
  });
}

export async function offerControls({ allowed, token }) {
  form.hidden = !allowed;
  document.body.classList.toggle("controlled", allowed);
  byId("token-field").hidden = !token;
  if (allowed && !form.contains(document.activeElement)) await load();
}

form.onsubmit = async (event) => {
  event.preventDefault();
  await (settings ? apply(edits()) : load());
};
form.elements.survey.onchange = () => settings && apply(edits());
byId("token").onchange = load;
byId("calibrate").onclick = () => {
  const pilot_bearing = byId("pilot").value.trim() || null;
  const heard = pilot_bearing ? `Is the only signal a pilot at ${pilot_bearing}° from boresight?` : "Is every input fed from one splitter?";
  if (!confirm(`${heard} If not, every later bearing will be wrong.`)) return;
  attempt("Calibrating…", async () => {
    const { ci95_deg } = JSON.parse(await call("POST", "api/calibrate", { pilot_bearing }));
    byId("undo").hidden = false;
    return `Calibrated, to ±${Math.max(...ci95_deg).toFixed(1)}° of phase.`;
  });
};
byId("undo").onclick = () => attempt("Undoing…", async () => {
  await call("DELETE", "api/calibration");
  byId("undo").hidden = true;
  return "The calibration is as it was before.";
});
byId("save").onclick = () => attempt("", async () => {
  const href = URL.createObjectURL(new Blob([await call("GET", "api/calibration")], { type: "application/json" }));
  Object.assign(document.createElement("a"), { href, download: "calibration.json" }).click();
  return "Give that file to --calibration.";
});
