// One emission as a row, in the live view and in the history.
import { make, row } from "./dom.js";
import { ago, angleText, dated, duration, flagNames, frequencyOf, nameOf, secondsBetween, signed } from "./words.js";

export function emissionRow(event, headed, now) {
  const length_s = secondsBetween(event.start, event.end ?? now);
  return row(
    { "data-key": event.id },
    [dated(event.start), make("span", { class: "quiet" }, ` ${ago(secondsBetween(event.start, now))}`)],
    make("a", { href: `#history?emitter=${event.emitter_id}`, class: "name" }, nameOf(event)),
    frequencyOf(event),
    event.end ? (length_s < 10 ? `${length_s.toFixed(1)} s` : duration(length_s)) : make("b", {}, "goes on"),
    angleText(event, headed),
    `${signed(event.peak_snr_db, 0)} dB`,
    make("span", { class: "flagged" }, flagNames(event.flags).join(", ")),
  );
}
