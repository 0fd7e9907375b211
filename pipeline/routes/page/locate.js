// The page of `locate`. Its badge is green only while every station is heard and no fix is in doubt.
import { byId, show } from "./dom.js";
import { showPlacesIn } from "./places.js";
import { counted, flagNames } from "./words.js";

function stateOf(answer, fixes) {
  if (!answer) return ["disconnected", "Disconnected"];
  const silent = answer.stations.filter(({ trouble }) => trouble).length;
  if (silent) return ["doubtful", `${silent} of ${counted(answer.stations.length, "station")} silent`];
  if (!answer.fixes) return [answer.troubles.length ? "doubtful" : "quiet", "No fix"];
  const [flag] = flagNames(fixes.filter(({ outdated }) => !outdated).flatMap(({ flags }) => flags));
  const count = counted(answer.fixes, "fix", "fixes");
  return flag || answer.troubles.length ? ["doubtful", `${count}: ${flag?.toLowerCase() ?? "not at every frequency"}`] : ["signal", count];
}

showPlacesIn(byId("map-panel"), (answer, fixes) => {
  const [state, name] = stateOf(answer, fixes);
  document.body.dataset.state = state;
  show(byId("state"), name);
});
