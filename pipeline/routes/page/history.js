// The history view. Its question is in the page's address, so that it can be shared.
import { ask, command, say } from "./ask.js";
import { drawColourKey } from "./band.js";
import { byId, copy, make, noRow, onClick, row, show, steadyRows } from "./dom.js";
import { emissionRow } from "./emissions.js";
import { drawEmissions, drawOccupancy } from "./history_plots.js";
import { ago, angleText, counted, dated, frequencyOf, inUnit, nameOf, secondsBetween } from "./words.js";

const form = byId("filters");
const FILTERS = [...form.querySelectorAll("input")].map(({ name }) => name);
// Each part's route, the filters that it takes, its rows, and how often it is asked again.
const PARTS = {
  table: { route: "api/events", takes: [...FILTERS, "before"], limit: 50, every_s: 5 },
  plot: { route: "api/events", takes: FILTERS, limit: 5000, every_s: 30 },
  occupancy: { route: "api/occupancy", takes: ["from", "to", "band"], limit: 20_000, every_s: 60 },
  alerts: { route: "page/alerts", takes: ["from", "to", "alerts_before"], limit: 20, every_s: 10 },
};
const RETRY_S = 3;
const [showEmissionRows, showAlertRows] = ["emissions", "alerts"].map((id) => steadyRows(byId(id)));

// By part: what it asked, when, and the last answer to that.
const answers = {};
// By emitter: a label that has been typed and not saved.
const drafts = new Map();
let filledFrom = null;
let now = null;

const question = () => Object.fromEntries(new URLSearchParams(location.hash.split("?")[1]));
const only = (names, asked) => Object.fromEntries(names.filter((name) => asked[name]).map((name) => [name, asked[name]]));
const addressOf = (asked) => `#history?${new URLSearchParams(only(Object.keys(asked), asked))}`;
const parametersIn = (header) => Object.fromEntries(new URLSearchParams(header?.match(/\?([^>]*)/)?.[1]));

function keepFresh(name) {
  const { route, takes, limit, every_s } = PARTS[name];
  const { alerts_before, ...asked } = only(takes, question());
  const path = `${route}?${new URLSearchParams({ ...asked, ...(alerts_before && { before: alerts_before }), limit })}`;
  if (answers[name]?.path !== path) answers[name] = { path, dueMs: 0, isNew: true };
  const answer = answers[name];
  if (Date.now() < answer.dueMs) return answer;
  answer.dueMs = Infinity;
  ask(path).then(async (response) => {
    const [next, fixed] = ["Link", "Content-Location"].map((header) => parametersIn(response.headers.get(header)));
    Object.assign(answer, { rows: await response.json(), before: next.before, fixed, time: now, error: null, drawnPx: null, dueMs: Date.now() + 1000 * every_s });
  }).catch((error) => Object.assign(answer, { error, dueMs: Date.now() + 1000 * RETRY_S }));
  return answer;
}

function showAge(name, { rows, time, error }, more = "") {
  const age_s = rows && secondsBetween(time, now);
  byId(`${name}-panel`).classList.toggle("old", !rows || Boolean(error) || age_s > 2 * PARTS[name].every_s);
  show(byId(`${name}-age`), rows ? `${more}as of ${ago(age_s)}` : error ? "not known" : "asking…");
}

function showPaging(name, key, before) {
  const asked = question();
  const link = (text, place) => make("a", { href: addressOf({ ...asked, [key]: place }), class: "button" }, text);
  show(byId(`${name}-pages`), asked[key] && link("Newest", ""), before && link("Older", before));
}

function showRows(name, showAll, rowOf) {
  const answer = keepFresh(name);
  const rows = answer.rows?.map(rowOf) ?? [];
  showAll(rows.length || !answer.rows ? rows : [noRow("None.")], answer.isNew);
  answer.isNew = !answer.rows;
  showAge(name, answer);
  showPaging(name, name === "table" ? "before" : "alerts_before", answer.before);
  return answer;
}

function showPlot(name, what, draw) {
  const [answer, svg] = [keepFresh(name), byId(name)];
  const { rows, before } = answer;
  if (answer.drawnPx !== svg.clientWidth) {
    answer.drawnPx = svg.clientWidth;
    answer.axes = rows?.length ? draw(svg, rows, answer.time) : show(svg);
  }
  const extent = !rows?.length ? "none" : before ? `only the newest ${counted(rows.length, what)}, back to ${dated(rows.at(-1).start)}` : `from ${dated(rows.at(-1).start)}`;
  showAge(name, answer, [answer.axes, extent, ""].filter((each) => each !== undefined).join("; "));
}

function alertRow({ id, time, sent, refusals, message }, headed) {
  const about = message.silent_since ? `silent since ${dated(message.silent_since)}` : `${frequencyOf(message)} at ${angleText(message, headed)}`;
  return row(
    { "data-key": id },
    dated(time),
    make("b", { class: "name" }, message.alert),
    message.emitter_id && make("a", { href: addressOf({ emitter: message.emitter_id }), class: "name" }, nameOf(message)),
    about,
    sent ? "sent" : make("span", { class: "flagged" }, refusals ? `refused ${counted(refusals, "time")}` : "waiting"),
  );
}

// The field follows the history until it is edited.
function showLabel(events, control) {
  const { emitter } = question();
  const event = events?.find(({ emitter_id }) => `${emitter_id}` === emitter);
  byId("labelling").hidden = !event || !control?.allowed;
  if (!event) return;
  show(byId("labelled"), `Label of #${emitter}`);
  const field = byId("label");
  const text = drafts.get(emitter) ?? event.label ?? "";
  field.dataset.emitter = emitter;
  if (field.value !== text) field.value = text;
}

export function showHistory(status) {
  const asked = question();
  now = status.now;
  if (filledFrom !== addressOf(only(FILTERS, asked))) {
    filledFrom = addressOf(only(FILTERS, asked));
    for (const name of FILTERS) form.elements[name].value = asked[name] ?? "";
    byId("export").href = `page/emissions.csv?${new URLSearchParams(only(FILTERS, asked))}`;
    say(byId("history-outcome"), "");
  }
  const { rows, error } = showRows("table", showEmissionRows, (event) => emissionRow(event, status.headed, now));
  say(byId("refusal"), error?.isRefusal ? error.message.replace("min_snr_db", "least SNR") : "", true);
  showRows("alerts", showAlertRows, (alert) => alertRow(alert, status.headed));
  const linear = Boolean(status.linear && !status.headed);
  showPlot("plot", "emission", (svg, events, time) => drawEmissions(svg, events, time, linear));
  drawColourKey(byId("plot-colours"), linear, status.headed ? "true north" : "boresight");
  showPlot("occupancy", "cell", drawOccupancy);
  showLabel(rows, status.control);
  byId("not-kept").hidden = status.is_history_kept;
}

function askFor(changes) {
  const typed = Object.fromEntries(FILTERS.map((name) => [name, form.elements[name].value.trim()]));
  location.hash = addressOf({ ...typed, band: inUnit(typed.band, "MHz"), emitter: typed.emitter.replace(/^#(?=\d+$)/, ""), ...changes });
  for (const answer of Object.values(answers)) if (answer.dueMs < Infinity) answer.dueMs = 0;
}

form.onsubmit = (event) => {
  event.preventDefault();
  askFor({});
};
onClick(form, "from", (from) => askFor({ from, to: "" }));
byId("share").onclick = async () => {
  // "8h ago" would mean another time to whoever opens it.
  const times = { to: `${now.slice(0, 19)}Z`, ...only(["from", "to"], answers.table.fixed ?? {}) };
  const link = new URL(addressOf({ ...question(), ...times }), location).href;
  say(byId("history-outcome"), "");
  show(byId("history-outcome"), await copy(link).then(() => "Copied: ", () => "Copy this: "), make("a", { href: link }, link));
};
byId("label").oninput = ({ target }) => drafts.set(target.dataset.emitter, target.value);
byId("labelling").onsubmit = async (event) => {
  event.preventDefault();
  const { dataset: { emitter }, value } = byId("label");
  try {
    const { emitter_id, label } = await (await command("PUT", `api/labels/${emitter}`, { label: value.trim() || null })).json();
    for (const each of answers.table.rows ?? []) if (each.emitter_id === emitter_id) each.label = label;
    if (drafts.get(emitter) === value) drafts.delete(emitter);
    say(byId("history-outcome"), label ? "The label was saved." : "The label was taken away.");
  } catch (error) {
    say(byId("history-outcome"), error.message, true);
  }
};
