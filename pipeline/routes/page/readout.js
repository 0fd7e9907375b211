// The followed emitter in words: where it is, how old that is, and why it is no surer.
import { byId, make, show } from "./dom.js";
import { wrap } from "./svg.js";
import { ago, angleOf, angleText, degrees, digitsFor, flagNames, frequencyOf, halfWidth, isTrue, nameOf, signed, withInterval } from "./words.js";

const LEAST_SHARE = 0.2; // of the interval: a smaller term adds under 2% to it

function trackOf(record, terms) {
  if (record.track_deg === null || record.track_ci95_deg === undefined) return "";
  const [angle, width] = isTrue(record)
    ? [wrap(record.track_deg + record.heading_deg), Math.hypot(record.track_ci95_deg, terms.heading ?? 0)]
    : [record.track_deg, record.track_ci95_deg];
  return `track ${withInterval(angle, width)}${record.track_rate_deg_s === null ? "" : `, ${signed(record.track_rate_deg_s, 1)}°/s`}`;
}

function reasons({ record, terms }, words) {
  const causes = Object.entries(terms).filter(([, width]) => width >= LEAST_SHARE * angleOf(record)[1]);
  return [
    ...causes.sort((one, other) => other[1] - one[1]).map(([name, width]) => make("li", {}, make("b", {}, halfWidth(width)), ` ${words.terms[name] ?? name}`)),
    ...record.flags.map((flag) => make("li", { class: "flag" }, make("b", {}, flagNames([flag])[0] ?? flag.replace("_", " ")), `: ${words.flags[flag] ?? ""}`)),
  ];
}

function showBearing(status, emitter, words) {
  const { record, headed, terms, now_s, seen_s, is_live } = status;
  const [angle, width] = angleOf(record);
  const mirror = typeof record.mirror_azimuth_deg === "number" ? `, or ${degrees(record.mirror_azimuth_deg, 1)} if it is behind the line` : "";
  show(byId("bearing"), degrees(angle, Math.min(2, digitsFor(width))));
  show(byId("interval"), halfWidth(width));
  show(byId("frame"), isTrue(record) ? `from true north${mirror}` : `from boresight${headed ? ": the heading is not known now" : ""}`);
  show(byId("age"), `${is_live ? "heard" : "silent, last heard"} ${ago(now_s - seen_s)}`);
  show(byId("details"), ...[
    emitter && nameOf(emitter),
    frequencyOf(record),
    record.elevation_deg !== undefined && `elevation ${withInterval(record.elevation_deg, record.elevation_ci95_deg)}`,
    `SNR ${signed(record.snr_db, 1)} dB`,
    record.power_db !== undefined && `power ${signed(record.power_db, 1)} dB`,
    trackOf(record, terms),
    isTrue(record) && `${degrees(record.bearing_deg, 1)} from boresight`,
  ].filter(Boolean).flatMap((part, n) => [n > 0 && " · ", make("span", {}, part)]));
  show(byId("why"), ...reasons(status, words));
}

// `isRunning` is false while the station gives nothing new.
export function showReadout(status, { emitter, chosen, isRunning }, words) {
  const isKnown = isRunning && Boolean(status.record?.detected);
  byId("dial").classList.toggle("old", isKnown && !status.is_live);
  byId("let-go").hidden = !chosen || !status.several;
  if (isKnown) return showBearing(status, emitter, words);
  const last = chosen && status.several ? emitter : status.emitters.toSorted((one, other) => one.seen_s - other.seen_s).at(-1);
  show(byId("bearing"), isRunning && status.filled === null ? "No signal" : "–");
  for (const id of ["interval", "frame", "details", "why"]) show(byId(id));
  show(byId("age"), last ? `last heard ${ago(status.now_s - last.seen_s)}, at ${angleText(last, status.headed)}` : chosen && status.several && `${nameOf(chosen) || "It"} has not been heard lately`);
}
