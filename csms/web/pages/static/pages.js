// Every page works without this. It keeps the live parts fresh, and saves a few clicks.
"use strict";

const zone = encodeURIComponent(Intl.DateTimeFormat().resolvedOptions().timeZone);
document.cookie = `fairamp-zone=${zone}; path=/; max-age=31536000; samesite=lax`;

const parse = async (response) => new DOMParser().parseFromString(await response.text(), "text/html");

// Change only what differs, so that focus, a selection, an open menu and a bar's movement all survive.
function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.isEqualNode(fresh) || old.name === "form-id") return;
  for (const { name } of [...old.attributes]) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (name !== "open" && old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  // A child with an id stays itself when others come and go, so that no button changes its meaning under a finger.
  const unused = new Set(old.childNodes);
  const pairs = [...fresh.childNodes].map((child) => {
    const match = [...unused].find((each) => each.nodeName === child.nodeName && each.id === child.id);
    unused.delete(match);
    return [match, child];
  });
  unused.forEach((child) => child.remove());
  pairs.forEach(([match, child], place) => {
    if (match) morph(match, child);
    const wanted = match ?? child;
    if (old.childNodes[place] !== wanted) old.insertBefore(wanted, old.childNodes[place] ?? null);
  });
}

// The parts with one `data-live`, in seconds, share a request.
async function keepFresh(seconds) {
  const parts = () => [...document.querySelectorAll(`[data-live="${seconds}"]`)];
  const stale = document.getElementById("stale");
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    if (document.hidden) await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
    const [first] = parts();
    if (!first) return;
    const address = first.dataset.from || location.href;
    try {
      const response = await fetch(address, { headers: { "X-Refresh": first.id }, signal: AbortSignal.timeout(10000) });
      if (response.redirected || [401, 403, 404].includes(response.status)) {
        return location.assign(address.split("#")[0]);
      }
      if (!response.ok) throw new Error(response.statusText);
      const page = await parse(response);
      const focused = document.activeElement;
      for (const part of parts()) {
        const fresh = page.getElementById(part.id);
        if (fresh) morph(part, fresh);
      }
      if (focused !== document.activeElement) focused.focus({ preventScroll: true }); // it was moved
      stale.hidden = true;
    } catch {
      stale.hidden = false;
    }
  }
}
new Set([...document.querySelectorAll("[data-live]")].map((part) => part.dataset.live)).forEach(keepFresh);

// The server carries out a form once. So one that is meant to be sent again needs a new `form-id`.
const renew = (within) => within.querySelectorAll("[name=form-id]").forEach((field) => (field.value = crypto.getRandomValues(new Uint32Array(4)).join("-")));

async function sendInPlace(form, button) {
  const place = document.getElementById(form.dataset.into);
  button.disabled = true;
  place.textContent = form.dataset.waiting ?? document.body.dataset.waiting;
  try {
    const response = await fetch(form.action, { method: "POST", body: new URLSearchParams(new FormData(form)) });
    const result = (await parse(response)).getElementById("result");
    renew(form);
    if (result) place.replaceChildren(result);
    else location.assign(response.url);
  } catch {
    place.textContent = document.body.dataset.noAnswer;
  }
  button.disabled = false;
  button.focus();
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.dataset.ask && !confirm(form.dataset.ask)) return event.preventDefault();
  if (form.dataset.into) {
    event.preventDefault();
    sendInPlace(form, event.submitter);
  }
});

const closeMenus = (except) => document.querySelectorAll(".dropdown[open]").forEach((menu) => (menu.open = menu === except));
document.addEventListener("keydown", (event) => {
  if (event.key !== "Escape") return;
  event.target.closest(".dropdown")?.firstElementChild.focus();
  closeMenus();
});

document.addEventListener("click", async ({ target }) => {
  closeMenus(target.closest(".dropdown"));
  if (target.dataset.fill) document.getElementById(target.dataset.fill).value = target.value;
  if ("copy" in target.dataset) {
    await navigator.clipboard.writeText(target.previousElementSibling.textContent);
    target.textContent = document.body.dataset.copied;
  }
});
if (navigator.clipboard) document.querySelectorAll("[data-copy]").forEach((button) => (button.hidden = false));
document.querySelector(".tabs [aria-current]")?.scrollIntoView({ block: "nearest", inline: "center" });
