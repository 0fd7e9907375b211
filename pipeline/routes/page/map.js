// Draws a map's GeoJSON with Leaflet. It shows everything until the user moves it.
import { coloured, make } from "./dom.js";
import { wrap } from "./svg.js";

const { L } = window;
const RETRY_MS = 5000;
const MOST_NAMES = 30;
const LONE_REACH_M = 26_000;
const NO_TILE = "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg'/%3E";

// Tiles that fail are left blank, and asked for again.
function addTiles(map, { address, credit }) {
  const attribution = make("span", {}, credit).innerHTML;
  const layer = L.tileLayer(address, { attribution, maxNativeZoom: 19, maxZoom: 21, errorTileUrl: NO_TILE }).addTo(map);
  const failed = new Map();
  layer.on("tileerror", ({ tile, coords }) => failed.set(tile, layer.getTileUrl(wrapped(coords))));
  layer.on("tileload", ({ tile }) => tile.getAttribute("src") !== NO_TILE && failed.delete(tile));
  layer.on("tileunload tileabort", ({ tile }) => failed.delete(tile));
  setInterval(() => document.hidden || failed.forEach((source, tile) => (tile.src = source)), RETRY_MS);
  return failed;
}

function wrapped({ x, y, z }) {
  return Object.assign(L.point(((x % 2 ** z) + 2 ** z) % 2 ** z, y), { z });
}

function styleOf({ kind, stroke, outdated }, fans) {
  const boldness = outdated ? 0.25 : ["fan", "mirror"].includes(kind) ? Math.max(0.35, Math.min(1, 4 / fans)) : 1;
  const fill = { fan: 0.3, mirror: 0.1, ellipse: outdated ? 0 : 0.35 }[kind] ?? 0;
  const weight = { route: 3, ellipse: outdated ? 1 : 2.5 }[kind] ?? 1.5;
  const dashArray = kind === "mirror" ? "4 5" : null;
  return { className: `${kind}${outdated ? " outdated" : ""}`, color: stroke, opacity: boldness, fillOpacity: fill * boldness, weight, dashArray, interactive: false };
}

function markOf({ kind, stroke, outdated, isOld }, place, text, depth) {
  const html = coloured(make("span", { class: [kind, outdated && "outdated", isOld && "old"].filter(Boolean).join(" ") }), stroke ?? "var(--ink)");
  const mark = L.marker(place, { icon: L.divIcon({ html, className: "mark", iconSize: [18, 18] }), interactive: false, keyboard: false, zIndexOffset: 1000 * depth });
  const direction = { station: "bottom", truth: "left" }[kind] ?? "top";
  const offset = { bottom: [0, 6], left: [-6, 0], top: [0, -6] }[direction];
  return text ? mark.bindTooltip(make("span", {}, text), { permanent: true, direction, offset, className: isOld ? "old" : "" }) : mark;
}

export function mapIn(node) {
  const map = L.map(node, { zoomSnap: 0.5, maxZoom: 21, center: [20, 0], zoom: 1 });
  map.attributionControl.setPrefix("Leaflet");
  L.control.scale({ imperial: false }).addTo(map);
  const drawing = L.layerGroup().addTo(map);
  let [bounds, near, drawn, failedTiles] = [null, null, "", null];
  let [isHeld, isFitting, isZooming] = [false, false, false];

  function fit() {
    isFitting = true;
    map.invalidateSize({ animate: false });
    if (bounds && !isHeld && node.clientWidth) map.fitBounds(bounds, { animate: false, paddingTopLeft: [80, 40], paddingBottomRight: [45, 40], maxZoom: 17 });
    isFitting = false;
  }

  // Longitudes count on from the first, so that the date line makes no jump.
  function placeOf([longitude, latitude]) {
    near ??= longitude;
    return L.latLng(latitude, near + wrap(longitude - near + 180) - 180);
  }

  function draw(features) {
    if (isZooming || drawn === (drawn = JSON.stringify(features))) return;
    drawing.clearLayers();
    const fans = {}; // by colour, since those of one frequency overlap
    for (const { properties: { kind, stroke } } of features) if (kind === "fan") fans[stroke] = (fans[stroke] ?? 0) + 1;
    const named = new Set(features.filter(({ geometry, properties }) => geometry.type === "Point" && !properties.outdated).slice(0, MOST_NAMES));
    const anchors = [];
    features.forEach((feature, depth) => {
      const { geometry: { type, coordinates }, properties } = feature;
      const places = ({ Point: [coordinates], Polygon: coordinates[0] }[type] ?? coordinates).map(placeOf);
      if (!["fan", "mirror"].includes(properties.kind)) anchors.push(...places);
      if (type === "Point") drawing.addLayer(markOf(properties, places[0], named.has(feature) && properties.name, depth));
      else drawing.addLayer(L[type === "Polygon" ? "polygon" : "polyline"](places, styleOf(properties, fans[properties.stroke] ?? 1)));
    });
    bounds = anchors.length > 1 ? L.latLngBounds(anchors) : (anchors[0]?.toBounds(LONE_REACH_M) ?? bounds);
    fit();
  }

  map.on("movestart zoomstart", () => (isHeld ||= !isFitting));
  map.on("zoomstart zoomend", ({ type }) => (isZooming = type === "zoomstart"));
  map.on("zoomend", () => isFitting || fit()); // Leaflet ignores a fit while it zooms
  new ResizeObserver(fit).observe(node);
  return {
    draw,
    setTiles: (tiles) => (failedTiles ??= tiles && addTiles(map, tiles)),
    lacksTiles: () => failedTiles?.size > 0,
    showAll() {
      isHeld = false;
      fit();
    },
    goTo({ latitude, longitude, major95_m }) {
      map.fitBounds(placeOf([longitude, latitude]).toBounds(8 * major95_m), { maxZoom: 18 });
      isHeld = true;
    },
  };
}
