// What the pages share. Text from the server only ever becomes text nodes.
export const byId = (id) => document.getElementById(id);

export function make(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const row = (...cells) => make("tr", {}, ...cells.map((cell) => make("td", {}, cell)));

export async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(2000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

export async function keepCalling(refresh, pauseMs) {
  for (;;) {
    await refresh();
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}
