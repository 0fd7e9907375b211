// Gives controls too low for a finger, clipped labels, and whatever is beyond a phone's screen.
() => {
  const those = (selector, isFaulty) => [...document.querySelectorAll(selector)]
    .filter((node) => node.checkVisibility() && isFaulty(node.getBoundingClientRect(), node))
    .map((node) => node.outerHTML);
  const isClipped = (own, text) => {
    const all = text.ownerSVGElement.getBoundingClientRect();
    return Math.max(all.left - own.left, own.right - all.right, all.top - own.top, own.bottom - all.bottom) > 0.5;
  };
  return [
    ...those("button, .button, input, select, nav a, summary", ({ height }) => height < 43.5),
    ...those("svg.chart text", isClipped),
    ...those(".flagged, .chips li, .notices li", ({ right }) => right > 390),
    ...(document.documentElement.scrollWidth > 390 ? ["the page is too wide"] : []),
  ];
}
