// What the drawings share: shapes, the frame of a chart, and the colour of a bearing.
export const MARGIN = { left: 44, right: 10, top: 8, bottom: 20 };
const LETTER_PX = 7;

export function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export const path = (kind, d) => shape("path", { class: kind, d });
export const through = (points) => `M${points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join("L")}`;
export const wrap = (angle) => ((angle % 360) + 360) % 360;

// Between two corners, and never too small to see.
export function box([left, top], [right, bottom], leastPx = 0) {
  const [wide, high] = [right - left, bottom - top].map((size) => Math.max(leastPx, size));
  return `M${((left + right - wide) / 2).toFixed(1)},${((top + bottom - high) / 2).toFixed(1)}h${wide.toFixed(1)}v${high.toFixed(1)}h${(-wide).toFixed(1)}z`;
}

export function shownBearings(linear) {
  return Array.from({ length: linear ? 181 : 361 }, (_, n) => (linear ? n - 90 : n));
}

export function colourOf({ bearing_deg, flags = [] }, linear) {
  return flags.includes("ghost") ? "#8a94a0" : `hsl(${2 * Math.round((linear ? 1.5 * (bearing_deg + 90) : bearing_deg) / 2)} 85% 48%)`;
}

// Draws the axes, which are as in axes.js, and returns the mapping from data to pixels.
export function frame(svg, across, up) {
  svg.replaceChildren(shape("g", {})); // an empty chart has no height
  const { width, height } = svg.getBoundingClientRect();
  const high = height - MARGIN.top - MARGIN.bottom;
  const yTicks = up.ticks(high / 22);
  const left = Math.max(MARGIN.left, ...yTicks.map(([, text]) => 10 + LETTER_PX * text.length));
  const wide = width - left - MARGIN.right;
  const within = (share) => Math.min(1, Math.max(0, share));
  const place = (x, y) => [left + wide * within(x), MARGIN.top + high * (1 - within(y))];
  let takenPx = -Infinity;
  for (const [share, text] of across.ticks(wide / across.roomPx)) {
    const halfPx = (LETTER_PX * text.length) / 2 + 2;
    const x = Math.min(width - halfPx, Math.max(halfPx, place(share, 0)[0]));
    svg.append(path("grid", through([place(share, 0), place(share, 1)])));
    if (x - halfPx < takenPx) continue;
    svg.append(shape("text", { x, y: height - 8 }, text));
    takenPx = x + halfPx;
  }
  for (const [share, text] of yTicks) {
    svg.append(path("grid", through([place(0, share), place(1, share)])), shape("text", { class: "left", x: left - 6, y: place(0, share)[1] }, text));
  }
  for (const share of across.breaks ?? []) svg.append(path("break", through([place(share, 0), place(share, 1)])));
  for (const share of up.breaks ?? []) svg.append(path("break", through([place(0, share), place(1, share)])));
  return Object.assign((x, y) => place(across.shareOf(x), up.shareOf(y)), { place });
}
