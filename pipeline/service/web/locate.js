// The page of `locate`: the map, and its fixes as a table.
import { byId, get, keepCalling, make, row } from "./dom.js";
import { lengthOf, mapIn } from "./map.js";

const draw = await mapIn(byId("map-panel"));

function showState(state, name) {
  document.body.dataset.state = state;
  document.body.classList.toggle("stale", state === "disconnected");
  byId("state").textContent = name;
}

async function refresh() {
  const map = await get("page/map").catch(() => null);
  if (!map) return showState("disconnected", "Disconnected");
  const fixes = map.features.map((feature) => feature.properties).filter(({ kind }) => kind === "fix");
  showState(fixes.length ? "signal" : "quiet", fixes.length === 1 ? "1 fix" : `${fixes.length || "No"} fixes`);
  draw(map);
  byId("fixes").replaceChildren(...fixes.slice(-200).reverse().map((fix) => row(
    fix.time?.slice(11, 19) ?? "–",
    fix.name,
    `${fix.latitude.toFixed(5)}, ${fix.longitude.toFixed(5)}`,
    `± ${lengthOf(fix.major95_m)} by ${lengthOf(fix.minor95_m)}`,
    `${fix.stations}`,
    make("span", { className: "flagged" }, fix.flags.join(" ").replace("_", " ")),
  )));
}

keepCalling(refresh, 1000);
