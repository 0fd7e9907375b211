// The live view's tables.
import { byId, coloured, make, noRow, row, show, steadyRows } from "./dom.js";
import { emissionRow } from "./emissions.js";
import { colourOf } from "./svg.js";
import { ago, angleText, flagNames, frequencyOf, kilohertz, nameOf, signed, withInterval } from "./words.js";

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
const UNCONFIRMED_S = 1; // a false alarm has gone by then
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const [showEmitterRows, showEventRows] = ["emitters", "events"].map((id) => steadyRows(byId(id)));

export const keyOf = ({ emitter_id }) => `${emitter_id}`;

export function showEmitters({ emitters, linear, stream, headed, now_s }, shown, chosen) {
  byId("emitter-panel").classList.toggle("uncut", !stream.band);
  byId("emitter-panel").classList.toggle("level", !stream.analysis.elevation_deg);
  const listed = emitters.filter((each) => each.is_confirmed || now_s - each.began_s > UNCONFIRMED_S);
  const rows = listed.map((emitter) => {
    const button = make("button", { class: "swatch plain", "aria-pressed": `${Boolean(chosen) && emitter === shown}` }, nameOf(emitter));
    return row(
      { "data-key": keyOf(emitter), class: [emitter === shown && "shown", !emitter.is_on_air && "old"].filter(Boolean).join(" ") },
      coloured(button, colourOf(emitter, linear)),
      frequencyOf(emitter),
      emitter.bandwidth_hz && kilohertz(emitter.bandwidth_hz),
      angleText(emitter, headed),
      emitter.elevation_deg !== null && withInterval(emitter.elevation_deg, emitter.elevation_ci95_deg),
      `${signed(emitter.snr_db, 0)} dB`,
      make("span", { class: "flagged" }, flagNames(emitter.flags)[0]),
      ago(now_s - emitter.seen_s),
    );
  });
  showEmitterRows(rows.length ? rows : [noRow("None has been heard in the last minute.")]);
}

export function showElements({ view, record, is_live }) {
  const share = (value) => make("span", { class: "share" }, make("meter", { value: value.toFixed(2) }), `${Math.round(100 * value)}%`);
  byId("elements").classList.toggle("old", Boolean(record) && !is_live);
  show(byId("elements"), ...(view?.faults ?? []).map((fault, k) => row(
    {},
    `${k}`,
    make("span", { class: fault ? "bad" : "ok" }, FAULT_NAMES[fault]),
    share(record?.detected ? view.signal_shares[k] : 0),
    `${signed(view.sign_bias[2 * k], 2)}, ${signed(view.sign_bias[2 * k + 1], 2)}`,
  )));
}

export function showTotals({ counters, events, headed, now }) {
  show(byId("counters"), ...Object.entries(COUNTER_NAMES).map(([key, name]) => {
    const value = make("dd", { class: TROUBLE.has(key) && counters[key] ? "bad" : null }, compact.format(counters[key] ?? 0));
    return make("div", {}, make("dt", {}, name), value);
  }));
  showEventRows(events.length ? events.map((event) => emissionRow(event, headed, now)) : [noRow("None yet.")]);
}
