// Keeps the map current, and says so when it cannot.
const EVERY = 3000;
const DEADLINE = 30000;

async function refresh() {
  const response = await fetch("/", { signal: AbortSignal.timeout(DEADLINE) });
  if (response.status === 401) return location.reload();
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const focused = document.activeElement.id;
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh.isEqualNode(part)) part.replaceChildren(...fresh.childNodes);
  }
  document.getElementById(focused)?.focus({ preventScroll: true });
}

while (true) {
  await new Promise((resolve) => setTimeout(resolve, EVERY));
  if (document.hidden) continue;
  document.getElementById("stale").hidden = await refresh().then(() => true, () => false);
}
