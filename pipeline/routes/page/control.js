// The settings. Each field shows the station's value until it is edited, and only edits are sent.
import { command, say } from "./ask.js";
import { byId, make, onClick, show } from "./dom.js";
import { fieldName, frequencyOf, inUnit, kilohertz, megahertz } from "./words.js";

const form = byId("settings");
const fields = [...form.querySelectorAll("input[name]:not([type=checkbox])")];
const UNITS = { frequency: "MHz", scan: "MHz", channel_offset: "kHz", channel_bandwidth: "kHz" };
const SHOWN_AS = {
  frequency: megahertz,
  channel_offset: (list) => list.map(kilohertz).join(", "),
  channel_bandwidth: (list) => list.map(kilohertz).join(", "),
  scan: (list) => list.join(", "),
  dwell: (seconds) => `${seconds}s`,
};

// As the station last gave it, and when the last command was answered: older polls are out of date.
let control = null;
let answeredMs = 0;
const edited = new Set();

function inForce(name) {
  const value = control.settings[name];
  return value === null ? "" : `${SHOWN_AS[name]?.(value) ?? value}`;
}

function showFields() {
  const { settings, is_tunable } = control;
  for (const field of fields) {
    const [value, isEdited] = [inForce(field.name), edited.has(field)];
    if (!isEdited && field.value !== value) field.value = value;
    field.classList.toggle("edited", isEdited);
    show(field.closest(".field").querySelector("small"), isEdited && `now ${value || "not set"}`);
  }
  for (const name of ["frequency", "gain", "scan"]) form.elements[name].closest(".field").hidden = !is_tunable;
  form.elements.dwell.closest(".field").hidden = !settings.scan;
  form.elements.frequency.disabled = form.elements.survey.disabled = Boolean(settings.scan);
  if (byId("controls").ariaBusy !== "true") form.elements.survey.checked = settings.survey;
  byId("discard").disabled = !edited.size;
}

function showChannels({ channels = [], emitters, record, is_live, several }) {
  const isOnAir = ({ offset_hz }) => (several ? emitters.some((each) => each.is_on_air && each.offset_hz === offset_hz) : record?.detected && is_live);
  show(byId("channels"), ...channels.map((channel) => make(
    "li",
    { class: isOnAir(channel) ? null : "silent" },
    frequencyOf(channel),
    make("span", { class: "quiet" }, isOnAir(channel) ? "on air" : "silent"),
    control?.allowed && make("button", { "data-remove": `${channel.offset_hz}`, "aria-label": `Remove ${frequencyOf(channel)}` }, "×"),
  )));
}

export function showControls(status, askedMs) {
  if (askedMs >= answeredMs) control = status.control;
  byId("controls").hidden = !control?.allowed;
  byId("token-field").hidden = !control?.needs_token;
  showChannels(status);
  if (control) showFields();
}

// Says what is being done, and then what `action` returns, or why it failed.
export async function attempt(doing, action) {
  const panel = byId("controls");
  if (panel.ariaBusy === "true") return;
  say(byId("outcome"), doing);
  panel.ariaBusy = "true";
  try {
    say(byId("outcome"), await action());
  } catch (error) {
    say(byId("outcome"), error.message, true);
    panel.open = true;
  }
  panel.ariaBusy = "false";
}

async function send(edits) {
  control = await (await command("PATCH", "page/settings", edits)).json();
  answeredMs = Date.now();
}

function apply(edits, done) {
  return attempt("Applying…", () => send(edits).then(() => done));
}

export const addChannel = (offsetHz) => apply({ add_channel: offsetHz }, "The channel was added.");

form.oninput = ({ target }) => {
  if (!fields.includes(target)) return;
  edited[target.value.trim() === inForce(target.name) ? "delete" : "add"](target);
  say(byId("outcome"), "");
};
form.onsubmit = (event) => {
  event.preventDefault();
  const typed = new Map([...edited].map((field) => [field, field.value]));
  if (!typed.size) return say(byId("outcome"), "Nothing was edited, so nothing was sent.");
  const valueOf = ({ name }, text) => (text && name in UNITS ? inUnit(text, UNITS[name]) : text || null);
  attempt("Applying…", async () => {
    await send(Object.fromEntries([...typed].map(([field, text]) => [field.name, valueOf(field, text.trim())])));
    for (const [field, text] of typed) if (field.value === text) edited.delete(field);
    showFields();
    return `Applied: ${[...typed.keys()].map(({ name }) => `${fieldName(name)} ${inForce(name) || "not set"}`).join("; ")}`;
  });
};
byId("discard").onclick = () => {
  edited.clear();
  say(byId("outcome"), "");
  showFields();
};
form.elements.survey.onchange = ({ target: { checked } }) => apply({ survey: checked }, `The survey is ${checked ? "on" : "off"}.`);
onClick(byId("channels"), "remove", (offset) => apply({ remove_channel: offset }, "The channel was removed."));
byId("token").value = sessionStorage.getItem("token") ?? "";
byId("token").oninput = ({ target }) => sessionStorage.setItem("token", target.value);
byId("token").onkeydown = ({ key }) => key === "Enter" && edited.size && form.requestSubmit();
byId("controls").open = matchMedia("(min-width: 821px)").matches;
