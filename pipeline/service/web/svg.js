// What the drawings share: shapes, axes, and the colour of a bearing.
export const MARGIN = { left: 40, right: 16, top: 8, bottom: 20 };

export function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

export const path = (kind, d) => shape("path", { class: kind, d });
export const through = (points) => `M${points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join("L")}`;
export const label = (value) => `${+value.toFixed(3)}`.replace("-", "−");
export const wrap = (angle) => ((angle % 360) + 360) % 360;

export function shownBearings(linear) {
  return Array.from({ length: linear ? 181 : 361 }, (_, n) => (linear ? n - 90 : n));
}

export function colourOf({ bearing_deg, flags = [] }, linear) {
  return flags.includes("ghost") ? "#8a94a0" : `hsl(${linear ? 1.5 * (bearing_deg + 90) : bearing_deg} 85% 48%)`;
}

export function coloured(node, colour) {
  node.style.setProperty("--accent", colour);
  return node;
}

function ticks([low, high], most, angles) {
  const rough = (high - low) / most;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const sizes = angles && rough > 20 ? [30, 45, 60, 90, 180, 360] : [1, 2, 5, 10].map((size) => size * unit);
  const step = sizes.find((size) => size >= rough) ?? 360;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step);
}

// Draws the axes, and returns the mapping from data to pixels.
export function frame(svg, across, up, xLabel, yLabel, xRoom = 60) {
  const { width, height } = svg.getBoundingClientRect();
  const [wide, high] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const share = (value, [low, top]) => Math.min(1, Math.max(0, (value - low) / (top - low)));
  const at = (x, y) => [MARGIN.left + wide * share(x, across), MARGIN.top + high * (1 - share(y, up))];
  svg.replaceChildren();
  for (const x of ticks(across, wide / xRoom, xLabel(0).endsWith("°"))) {
    svg.append(
      path("grid", through([at(x, up[0]), at(x, up[1])])),
      shape("text", { x: at(x, 0)[0], y: height - 8 }, xLabel(x)),
    );
  }
  for (const y of ticks(up, high / 19, yLabel(0).endsWith("°"))) {
    svg.append(
      path("grid", through([at(across[0], y), at(across[1], y)])),
      shape("text", { class: "left", x: MARGIN.left - 6, y: at(0, y)[1] }, yLabel(y)),
    );
  }
  return at;
}

export function padded(values, least) {
  const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const pad = Math.max(0.08 * (high - low), (least - (high - low)) / 2);
  return [low - pad, high + pad];
}
