// Requests to the station. A failure is an Error whose message is fit to be shown.
import { show } from "./dom.js";
import { sentence } from "./words.js";

const READING_MS = 10_000;
const CHANGING_MS = 60_000;

export async function ask(path, { method = "GET", body, token } = {}) {
  const headers = { ...(body && { "Content-Type": "application/json" }), ...(token && { Authorization: `Bearer ${token}` }) };
  const signal = AbortSignal.timeout(method === "GET" ? READING_MS : CHANGING_MS);
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body), signal }).catch(() => {
    throw new Error("The station does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401) throw new Error("The token is missing or wrong: type the station's, and try again.");
  const { error } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(error ?? `The station answered ${response.status} ${response.statusText}.`), { isRefusal: true });
}

export const get = async (path) => (await ask(path)).json();

export function command(method, path, body) {
  const token = document.getElementById("token").value.trim();
  return ask(path, { method, body, token: /^[ -~]*$/.test(token) ? token : "?" });
}

export function say(node, text, isBad = false) {
  node.classList.toggle("bad", isBad);
  show(node, text && sentence(text));
}

const LONGEST_PAUSE_MS = 600;

// A page that nobody sees asks nothing of the station. A slow one asks less often, and so has time for its user.
export async function keepCalling(refresh, pauseMs) {
  let [wake, isClicked] = [null, false];
  document.addEventListener("click", () => {
    isClicked = true; // what it changes is asked for at once
    wake?.();
  });
  for (;;) {
    isClicked = false;
    const beganMs = performance.now();
    if (!document.hidden) await refresh().catch(reportError);
    const restMs = Math.min(LONGEST_PAUSE_MS, 5 * (performance.now() - beganMs));
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, isClicked ? 0 : Math.max(pauseMs, restMs));
    });
  }
}
