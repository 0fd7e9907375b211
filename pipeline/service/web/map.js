// Draws GeoJSON in the web's Mercator projection, with north up. The world is 1 wide.
import { get, make } from "./dom.js";
import { path, shape, through, wrap } from "./svg.js";

const EQUATOR_M = 40075017;
const KEY = { fan: "bearing, 95%", mirror: "its mirror image", route: "route", ellipse: "fix, 95%" };

export const lengthOf = (metres) => (metres < 1000 ? `${+metres.toPrecision(2)} m` : `${+(metres / 1000).toPrecision(2)} km`);
const pointsOf = ({ geometry: { type, coordinates } }) => ({ Point: [coordinates], Polygon: coordinates[0] })[type] ?? coordinates;

// Longitudes count on from `near`, so that the date line makes no jump.
function projected([longitude, latitude], near) {
  const south = -Math.asinh(Math.tan((Math.min(89.9, Math.max(-89.9, latitude)) * Math.PI) / 180));
  return [(near + wrap(longitude - near + 180) - 180) / 360 + 0.5, south / (2 * Math.PI) + 0.5];
}

function fitted(shapes, width, height) {
  const anchors = shapes.filter(({ kind }) => !["fan", "mirror"].includes(kind));
  const points = (anchors.length > 1 ? anchors : shapes).flatMap((each) => each.points);
  const ends = [0, 1].map((axis) => [Math.min, Math.max].map((pick) => points.reduce((end, point) => pick(end, point[axis]), points[0][axis])));
  const [[west, east], [north, south]] = ends;
  const scale = 0.8 * Math.min(width / (east - west), height / (south - north), 4e7);
  return { x: (west + east) / 2, y: (north + south) / 2, scale };
}

function tilesFor(template, view, width, height) {
  const z = Math.min(19, Math.max(0, Math.round(Math.log2(view.scale / 256))));
  const [count, size] = [2 ** z, view.scale / 2 ** z];
  const [left, top] = [view.x * count - width / 2 / size, view.y * count - height / 2 / size];
  const tiles = [];
  for (let x = Math.floor(left); x < left + width / size; x++) {
    for (let y = Math.max(0, Math.floor(top)); y < Math.min(count, top + height / size); y++) {
      const href = template.replace("{z}", z).replace("{x}", ((x % count) + count) % count).replace("{y}", y);
      tiles.push({ href, x: (x - left) * size, y: (y - top) * size, width: size + 0.5, height: size + 0.5 });
    }
  }
  return tiles;
}

function scaleAndNorth(view, width, height) {
  const metresAPixel = EQUATOR_M / view.scale / Math.cosh(2 * Math.PI * (view.y - 0.5));
  const unit = 10 ** Math.floor(Math.log10(120 * metresAPixel));
  const metres = unit * [5, 2, 1].find((size) => size * unit <= 120 * metresAPixel);
  const long = metres / metresAPixel;
  return [
    path("rule", `M16,${height - 22}v6h${long}v-6`),
    shape("text", { class: "scale", x: 16 + long / 2, y: height - 27 }, lengthOf(metres)),
    path("rule", `M${width - 22},52v-24m-5,8l5,-8l5,8`),
    shape("text", { x: width - 22, y: 18 }, "N"),
  ];
}

// Fills the panel, and returns the function that draws in it.
export async function mapIn(panel) {
  const [ground, drawing] = [shape("g", {}), shape("g", {})];
  const svg = shape("svg", { id: "map", role: "img", "aria-label": "Map, with north up" });
  svg.append(ground, drawing);
  const key = make("ul", { className: "key" });
  const buttons = [["+", "Zoom in", 2], ["−", "Zoom out", 0.5], ["Fit", "Show all", 0]].map(([text, title, factor]) =>
    make("button", { title, onclick: () => move(0, 0, factor) }, text));
  panel.append(make("h2", { className: "bar" }, "Map", ...buttons), svg, key);
  const template = await get("page/tiles").catch(() => null);
  let [shapes, view, held, near, tiled] = [[], null, false, null, ""];

  function move(right, down, factor) {
    held = Boolean(view && factor);
    if (held) view = { x: view.x - right / view.scale, y: view.y - down / view.scale, scale: Math.min(2e9, Math.max(256, view.scale * factor)) };
    paint();
  }

  function paint() {
    const { width, height } = svg.getBoundingClientRect();
    if (!shapes.length || !width) return drawing.replaceChildren(shape("text", { x: width / 2, y: height / 2 }, "No position yet"));
    if (!held) view = fitted(shapes, width, height);
    const at = ([x, y]) => [width / 2 + (x - view.x) * view.scale, height / 2 + (y - view.y) * view.scale];
    const tiles = template ? tilesFor(template, view, width, height) : [];
    if (tiled !== (tiled = JSON.stringify(tiles))) {
      const loaded = new Map([...ground.children].map((image) => [image.getAttribute("href"), image]));
      ground.replaceChildren(...tiles.map(({ href, ...box }) => {
        const image = loaded.get(href) ?? shape("image", { href });
        for (const [name, value] of Object.entries(box)) image.setAttribute(name, value);
        return image;
      }));
    }
    const named = new Set(shapes.filter(({ points }) => points.length === 1).slice(-30));
    drawing.replaceChildren(...shapes.flatMap((each) => {
      const { kind, name, points } = each;
      if (points.length > 1) return [path(kind, through(points.map(at)))];
      const [x, y] = at(points[0]);
      const mark = { station: "m0,-7l6,11h-12z", fix: "m-5,0h10m-5,-5v10", truth: "m-4,-4l8,8m0,-8l-8,8" }[kind];
      const side = x > 0.7 * width ? -1 : 1;
      const text = shape("text", { class: side < 0 ? "left" : "name", x: x + 9 * side, y: y + (kind === "truth" ? 10 : -9) }, name);
      return [path(kind, `M${x},${y}${mark}`), ...(named.has(each) ? [text] : [])];
    }), ...scaleAndNorth(view, width, height));
  }

  new ResizeObserver(paint).observe(svg);
  svg.onpointermove = ({ buttons: pressed, movementX, movementY }) => pressed && move(movementX, movementY, 1);
  return ({ features }) => {
    near ??= features.length ? pointsOf(features[0])[0][0] : null;
    shapes = features.map((each) => ({ ...each.properties, points: pointsOf(each).map((point) => projected(point, near)) }));
    const kinds = Object.keys(KEY).filter((kind) => shapes.some((each) => each.kind === kind));
    key.replaceChildren(...kinds.map((kind) => make("li", { className: kind }, KEY[kind])));
    paint();
  };
}
