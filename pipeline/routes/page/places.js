// The panel that both pages share: a map, what keeps it from being whole, and its fixes.
import { get, keepCalling } from "./ask.js";
import { coloured, copy, make, noRow, onClick, row, show, steadyRows } from "./dom.js";
import { mapIn } from "./map.js";
import { ago, counted, dated, degrees, flagNames, lengthOf, secondsBetween, sentence } from "./words.js";

const POLL_MS = 1000;
const LATE_S = 4;
const OLD_FIX_S = 60;
const MOST_IN_THE_KEY = 24;
const KINDS = { fan: "bearing, 95%", mirror: "its mirror image", route: "route", ellipse: "fix, 95%" };
const IS_APPLE = /iPhone|iPad|Macintosh/.test(navigator.userAgent);

const field = (text, input) => make("label", { class: "field" }, text, input);
const coordinatesOf = ({ latitude, longitude }) => `${latitude.toFixed(5)}, ${longitude.toFixed(5)}`;

function build(panel) {
  const parts = {
    frequency: make("select", { name: "frequency" }),
    times: make("span", { class: "contents" }, ...["From", "To"].map((text) => field(`${text} (UTC)`, make("input", { name: text.toLowerCase(), type: "datetime-local" })))),
    showAll: make("button", { type: "button" }, "Show all"),
    kml: make("a", { class: "button" }, "KML"),
    geojson: make("a", { class: "button" }, "GeoJSON"),
    notices: make("ul", { id: "map-notices", class: "notices" }),
    map: make("div", { id: "map", role: "region", "aria-label": "Map, with north up" }),
    key: make("ul", { class: "key", id: "map-key" }),
    stations: make("ul", { class: "chips", id: "stations" }),
    extent: make("span", { class: "quiet" }),
    fixes: make("tbody", { id: "fixes" }),
  };
  const titles = ["Newest bearing (UTC)", "Frequency", "Latitude, longitude", "95% ellipse", "From", "", ""].map((text) => make("th", {}, text));
  const table = make("table", { class: "cards" }, make("thead", {}, make("tr", {}, ...titles)), parts.fixes);
  parts.form = make("form", { class: "bar" }, field("Map of", parts.frequency), parts.times, parts.showAll, parts.kml, parts.geojson);
  parts.list = make("div", {}, make("h2", {}, "Fixes ", parts.extent), make("div", { class: "scrolled" }, table));
  panel.append(parts.form, parts.map, parts.notices, parts.key, parts.stations, parts.list);
  return parts;
}

function fixRow(fix, key, { now, stations }, copied) {
  const [place, age_s] = [coordinatesOf(fix).replace(" ", ""), fix.last_time && secondsBetween(fix.last_time, now)];
  const flags = flagNames(fix.flags).map((name) => (name === "Bad heading" ? `${name} at ${Object.keys(fix.suspects).join(" or ")}` : name));
  return row(
    { "data-key": key, class: fix.outdated || (stations.length && age_s > OLD_FIX_S) ? "old" : null },
    [dated(fix.last_time), fix.last_time && make("span", { class: "quiet" }, ` ${ago(age_s)}`)],
    coloured(make("span", { class: "swatch" }, fix.channel), fix.stroke),
    make("b", {}, coordinatesOf(fix)),
    `± ${lengthOf(fix.major95_m)} by ${lengthOf(fix.minor95_m)}`,
    fix.distance_m === undefined ? counted(fix.stations, "station") : `${lengthOf(fix.distance_m)} away, at ${degrees(fix.azimuth_deg, 0)}`,
    make("span", { class: "flagged name" }, flags.join("; ")),
    [
      make("button", { "data-show": key }, "Show"),
      make("button", { "data-copy": key }, key === copied ? "Copied" : "Copy"),
      make("a", { class: "button", href: IS_APPLE ? `maps://?daddr=${place}` : `geo:${place}?q=${place}` }, "Satnav"),
    ],
  );
}

// Gives them the newest first, each under a key that lasts while it is refined.
function fixesIn({ features }) {
  const fixes = features.map(({ properties }) => properties).filter(({ kind }) => kind === "fix");
  fixes.sort((one, other) => (other.last_time ?? "").localeCompare(one.last_time ?? ""));
  const keyed = new Map();
  for (const fix of fixes) {
    let key = `${fix.channel} ${fix.outdated && fix.time}`;
    while (keyed.has(key)) key += "+";
    keyed.set(key, fix);
  }
  return keyed;
}

// A silent station's mark looks old, and says how old.
function withAges({ features, stations }) {
  return features.map((feature) => {
    const { kind, name } = feature.properties;
    const silent = kind === "station" && stations.find((station) => station.name === name && station.trouble);
    return silent ? { ...feature, properties: { ...feature.properties, isOld: true, name: `${name}, ${ago(silent.age_s)}` } } : feature;
  });
}

function noticesOf({ stations, troubles, bearings, fixes, features }, isOwn, isFiltered) {
  const none = isFiltered ? "No bearing is at that frequency and time." : "No bearing with a position and a heading has come yet.";
  const stationTroubles = stations.filter(({ trouble }) => trouble).map(({ trouble, age_s }) => {
    return isOwn ? `${trouble}: ${age_s === null ? "there is no position yet" : `the position is from ${ago(age_s)}`}` : trouble;
  });
  return [...stationTroubles, ...troubles, !bearings && !fixes && !(isOwn && features.length) && !stationTroubles.length && none];
}

// `onAnswer` is given each answer and its fixes, or nothing while there is none.
export function showPlacesIn(panel, onAnswer = null) {
  const parts = build(panel);
  const [map, showFixRows] = [mapIn(parts.map), steadyRows(parts.fixes)];
  let [answer, answeredMs, failure, fixes, copied, tiles] = [null, 0, "", new Map(), null, undefined];
  const query = () => new URLSearchParams([...new FormData(parts.form)].filter(([, value]) => value));

  function showAnswer(isAnotherList = false) {
    const age_s = (Date.now() - answeredMs) / 1000;
    const isLate = Boolean(failure) || age_s > LATE_S;
    panel.classList.toggle("stale", isLate);
    const late = isLate && answer && `${failure || "The station is slow to answer."} The map is from ${ago(Math.max(1, age_s))}.`;
    const noTiles = map.lacksTiles() && "The tile server does not give the map's background. Trying again.";
    const notices = [late || failure, ...(answer ? noticesOf(answer, !onAnswer, `${query()}`) : []), noTiles];
    show(parts.notices, ...notices.filter(Boolean).map((text) => make("li", {}, sentence(text))));
    onAnswer?.(isLate ? null : answer, [...fixes.values()]);
    if (!answer) return;
    const aged = { ...answer, now: new Date(Date.parse(answer.now) + 1000 * age_s).toISOString() };
    show(parts.stations, ...answer.stations.map(({ name, age_s: own_s, trouble }) => {
      const age = own_s === null ? "never heard" : `${trouble ? "silent, last heard " : ""}${ago(own_s + age_s - 1)}`;
      return make("li", { class: trouble ? "silent flagged" : null }, make("span", { class: "name" }, name), make("span", { class: "quiet" }, age));
    }));
    parts.stations.hidden = !onAnswer;
    parts.list.hidden = !onAnswer && !fixes.size;
    show(parts.extent, answer.fixes > fixes.size ? `the newest ${fixes.size} of ${answer.fixes.toLocaleString("en")}` : "newest first");
    showFixRows(fixes.size ? [...fixes].map(([key, fix]) => fixRow(fix, key, aged, copied)) : [noRow("None.")], isAnotherList);
  }

  function showKey({ channels, features, is_dated }) {
    const [chosen, options] = [parts.frequency.value, new Map(channels.map(([hertz, name]) => [`${hertz}`, name]))];
    if (chosen && !options.has(chosen)) options.set(chosen, parts.frequency.selectedOptions[0].text);
    if (document.activeElement !== parts.frequency || !parts.frequency.length) {
      show(parts.frequency, ...[["", "every frequency"], ...options].map(([value, name]) => make("option", { value }, name)));
      parts.frequency.value = chosen;
    }
    parts.times.hidden = !is_dated;
    const kinds = Object.keys(KINDS).filter((kind) => features.some(({ properties }) => properties.kind === kind));
    const keyed = channels.filter(([hertz]) => (chosen ? `${hertz}` === chosen : channels.length <= MOST_IN_THE_KEY));
    show(parts.key, ...kinds.map((kind) => make("li", { class: `key-${kind}` }, KINDS[kind])), ...keyed.map(([, name, colour]) => coloured(make("li", {}, name), colour)));
  }

  async function refresh(isAnotherList = false) {
    if (!panel.clientWidth) return;
    const asked = `${query()}`;
    for (const kind of ["kml", "geojson"]) parts[kind].href = `page/map.${kind}?${asked}`;
    try {
      if (tiles === undefined) map.setTiles((tiles = await get("page/tiles")));
      const fresh = await get(`page/map?${asked}`);
      if (asked !== `${query()}`) return;
      [answer, answeredMs, failure, fixes] = [fresh, Date.now(), "", fixesIn(fresh)];
    } catch (error) {
      failure = sentence(error.message);
      return showAnswer();
    }
    map.draw(withAges(answer));
    showKey(answer);
    showAnswer(isAnotherList);
  }

  parts.form.onchange = () => refresh(true).then(map.showAll);
  parts.form.onsubmit = (event) => event.preventDefault();
  parts.showAll.onclick = map.showAll;
  onClick(parts.fixes, "show", (key) => {
    if (fixes.has(key)) map.goTo(fixes.get(key));
    parts.map.scrollIntoView({ block: "nearest" });
  });
  onClick(parts.fixes, "copy", async (key, button) => {
    const cell = button.closest("tr").querySelector("b");
    copied = await copy(cell.textContent).then(() => key, () => getSelection().selectAllChildren(cell));
    showAnswer();
    setTimeout(() => (copied = null), 2000);
  });
  setInterval(() => panel.clientWidth && answeredMs && Date.now() - answeredMs > 2 * POLL_MS && showAnswer(), POLL_MS);
  keepCalling(refresh, POLL_MS);
}
