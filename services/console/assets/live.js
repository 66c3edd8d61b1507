// Fetches the page again each second, and changes only what differs. Focus, open sections and inputs stay as they are.
"use strict";

const INTERVAL_MS = 1000;
const PATIENCE_MS = 15000;

function copyAttributes(shown, fresh) {
  for (const { name } of [...shown.attributes]) {
    if (!fresh.hasAttribute(name) && name !== "open") shown.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
}

// A link or a button that now leads elsewhere is replaced, so that a click which has begun on the old one is void.
function isAlike(shown, fresh) {
  const target = (node) => (node.matches?.("a, button") ? node.getAttribute("href") ?? node.value : null);
  return shown.nodeName === fresh.nodeName && target(shown) === target(fresh);
}

function update(shown, fresh) {
  if (shown.isEqualNode(fresh)) return;
  if (!isAlike(shown, fresh)) return shown.replaceWith(fresh);
  if (shown.nodeType !== Node.ELEMENT_NODE) return void (shown.nodeValue = fresh.nodeValue);
  copyAttributes(shown, fresh);
  const [before, after] = [[...shown.childNodes], [...fresh.childNodes]];
  before.forEach((child, at) => (at < after.length ? update(child, after[at]) : child.remove()));
  shown.append(...after.slice(before.length));
}

async function refresh() {
  try {
    if (document.hidden) return;
    const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (response.status === 401) return location.reload();
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    update(document.querySelector("main"), page.querySelector("main"));
    document.getElementById("stale").hidden = true;
  } catch {
    document.getElementById("stale").hidden = false;
  } finally {
    setTimeout(refresh, INTERVAL_MS);
  }
}

setTimeout(refresh, INTERVAL_MS);
