// What the pages share. Text from the server only ever becomes text nodes.
export const byId = (id) => document.getElementById(id);

const HELD_AFTER_A_TOUCH_MS = 3000;

export function make(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child || child === 0));
  return node;
}

export function row(attributes, ...cells) {
  return make("tr", attributes, ...cells.map((cell) => make("td", {}, ...[cell].flat())));
}

// Asking the selection itself lays the page out again, so only its range is asked, which is live.
let selected = null;
document.addEventListener("selectionchange", () => (selected = getSelection().rangeCount ? getSelection().getRangeAt(0) : null));
const isSelected = (node) => Boolean(selected && !selected.collapsed && selected.intersectsNode(node));

function become(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeName !== wanted.nodeName) return node.replaceWith(wanted);
  if (node.nodeType === Node.TEXT_NODE) {
    if (!isSelected(node)) node.data = wanted.data;
    return;
  }
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (name !== "style") node.setAttribute(name, value);
  if (wanted.hasAttribute("style")) node.style.cssText = wanted.style.cssText;
  show(node, ...wanted.childNodes);
}

// Changes only what differs, so that focus, a selection and a half-made click all last.
export function show(parent, ...children) {
  const wanted = children.filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child)));
  [...parent.childNodes].forEach((node, n) => (n < wanted.length ? become(node, wanted[n]) : node.remove()));
  parent.append(...wanted.slice(parent.childNodes.length));
}

// Returns the function that shows rows, each with its `data-key`. None moves under the pointer.
export function steadyRows(body) {
  let heldUntilMs = 0;
  body.onpointerenter = () => (heldUntilMs = Infinity);
  body.onpointerleave = ({ pointerType }) => (heldUntilMs = pointerType === "mouse" ? 0 : Date.now() + HELD_AFTER_A_TOUCH_MS);
  return (rows, isAnotherList = false) => {
    const isHeld = Date.now() < heldUntilMs && !isAnotherList;
    const wanted = new Map(rows.map((each) => [each.dataset.key, each]));
    for (const node of [...body.children]) {
      const { key } = node.dataset;
      if (wanted.has(key)) {
        become(node, wanted.get(key));
        wanted.set(key, node);
      } else if (isHeld && key) {
        node.className = "gone";
        node.querySelector("[aria-pressed]")?.setAttribute("aria-pressed", false);
      } else node.remove();
    }
    [...wanted.values()].forEach((node, n) => {
      if (!isHeld && body.children[n] !== node) body.insertBefore(node, body.children[n]);
      else if (!node.isConnected) body.append(node);
    });
  };
}

export const noRow = (text) => make("tr", { "data-key": "" }, make("td", { colspan: 9, class: "quiet" }, text));

// Calls `act` with the value of that data attribute, for a click on whatever has it.
export function onClick(parent, name, act) {
  parent.addEventListener("click", ({ target }) => {
    const node = target.closest(`[data-${name}]`);
    if (node && (target.closest("button") || !isSelected(node))) act(node.getAttribute(`data-${name}`), node);
  });
}

export function coloured(node, colour) {
  node.style.setProperty("--accent", colour);
  return node;
}

// Browsers keep the clipboard from a page on plain HTTP, but for this older way.
export async function copy(text) {
  if (navigator.clipboard) return navigator.clipboard.writeText(text);
  const field = make("textarea", { class: "unseen", readonly: "" }, text);
  document.body.append(field);
  field.select();
  const isDone = document.execCommand("copy");
  field.remove();
  if (!isDone) throw new Error("not allowed");
}
