// Which calibration is in use, making another, and going back.
import { command } from "./ask.js";
import { attempt } from "./control.js";
import { byId, make, show } from "./dom.js";
import { ago, counted, degrees, megahertz, secondsBetween, trimmed } from "./words.js";

function described(calibration, now) {
  if (!calibration) return "no calibration";
  const { time, frequency_hz, pilots_deg, ci95_deg } = calibration;
  const source = pilots_deg.length > 1 ? counted(pilots_deg.length, "pilot") : pilots_deg.length ? `a pilot at ${trimmed(pilots_deg[0], 1)}°` : "a splitter";
  const when = time && Date.parse(time) && secondsBetween(time, now);
  return [
    ci95_deg === null ? "phases from a file" : `the calibration from ${source}`,
    frequency_hz && `at ${megahertz(frequency_hz)}`,
    when && `made ${ago(Math.max(1, when))}`,
    ci95_deg && `to ± ${degrees(ci95_deg, 1)} of phase`,
  ].filter(Boolean).join(", ");
}

export function showCalibration({ control, now }) {
  if (!control) return;
  const { calibration, live_calibrations, earlier_calibration } = control;
  show(byId("in-use"), `In use: ${described(calibration, now)}.`, live_calibrations && ` Undo goes back to ${described(earlier_calibration, now)}.`);
  byId("undo").disabled = !live_calibrations;
  byId("save").disabled = !calibration;
}

byId("calibration").onsubmit = (event) => {
  event.preventDefault();
  const pilot_bearing = byId("pilot").value.trim().replace(/°$/, "") || null;
  const heard = pilot_bearing ? `Is the only signal a pilot at ${pilot_bearing}° from boresight?` : "Is every input fed from one splitter?";
  if (!confirm(`${heard} If not, every later bearing will be wrong.`)) return;
  attempt("Calibrating…", () => command("POST", "api/calibrate", { pilot_bearing }).then(() => "Calibrated."));
};
byId("undo").onclick = () => attempt("Undoing…", () => command("DELETE", "api/calibration").then(() => "The last calibration was undone."));
byId("save").onclick = () => attempt("", async () => {
  const href = URL.createObjectURL(await (await command("GET", "api/calibration")).blob());
  make("a", { href, download: "calibration.json" }).click();
  return "Saved. To keep it through a restart, name that file as the calibration in the station's settings.";
});
