// Every page works without this script. It keeps a page up to date, by fetching it again and
// replacing the elements that have data-live, and it helps with choosing jobs.
"use strict";

const interval = 2000;
const toggle = document.getElementById("live");
let paused = false;

function show(state) {
  toggle.textContent = state;
  toggle.className = state.toLowerCase();
}

// inUse reports whether replacing an element would lose something that the user has chosen, opened or selected.
function inUse(element) {
  const selection = getSelection();
  return element.querySelector("input:checked, details[open], :active") ||
    (!selection.isCollapsed && selection.containsNode(element, true));
}

// A control is known by its target or its value, which it keeps when rows move.
const identity = (control) => [control.tagName, control.getAttribute("href") ?? control.value, control.form?.getAttribute("action")].join();

function replace(element, fresh) {
  const focused = element.querySelector(":focus");
  const twins = focused ? [...fresh.querySelectorAll(focused.tagName)].filter((each) => identity(each) === identity(focused)) : [];
  if (focused && twins.length !== 1) return; // the keyboard would lose its place
  element.replaceChildren(...fresh.childNodes);
  enhance();
  twins[0]?.focus({ preventScroll: true });
}

// shown has the markup that each element last had from the server.
const shown = new Map([...document.querySelectorAll("[data-live]")].map((element) => [element, element.innerHTML]));

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (paused) return;
  if (response.status === 404 && page.getElementById("main")) {
    // What the page was about has gone, as a job does when it finishes. What it last was stays in view.
    show("Gone");
    return;
  }
  if (!response.ok || !page.getElementById("live")) throw new Error(response.statusText);
  for (const [element, markup] of shown) {
    const fresh = page.getElementById(element.id);
    if (!fresh || fresh.innerHTML === markup || inUse(element)) continue;
    const next = fresh.innerHTML;
    replace(element, fresh);
    if (!fresh.hasChildNodes()) shown.set(element, next);
  }
  show("Live");
}

async function keepUp() {
  if (!paused && !document.hidden) await refresh().catch(() => show("Offline"));
  setTimeout(keepUp, interval);
}

// enhance enables the buttons that act on chosen jobs only while there are some.
function enhance() {
  const all = document.querySelector("[data-all]");
  if (!all) return;
  const boxes = [...all.form.querySelectorAll("[name=id]")];
  const chosen = boxes.filter((box) => box.checked).length;
  Object.assign(all, { hidden: false, checked: chosen > 0 && chosen === boxes.length, indeterminate: chosen > 0 && chosen < boxes.length });
  for (const button of all.form.querySelectorAll(".chosen button")) button.disabled = chosen === 0;
  all.form.querySelector(".chosen span").textContent = `${chosen} chosen`;
}

document.addEventListener("change", ({ target }) => {
  if (target.matches("[data-all]")) {
    for (const box of target.form.querySelectorAll("[name=id]")) box.checked = target.checked;
  }
  enhance();
});
addEventListener("pageshow", enhance);
enhance();

if (toggle) {
  toggle.hidden = false;
  toggle.addEventListener("click", () => show((paused = !paused) ? "Frozen" : "Live"));
  show("Live");
  setTimeout(keepUp, interval);
}
