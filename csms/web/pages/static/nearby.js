// Asks the phone where it is, only after a tap, and searches there. Without this, the driver types a town.
"use strict";

const here = document.getElementById("here");
const button = here.querySelector("button");

function search({ coords }) {
  // About 100 m is enough to find a charger.
  here.latitude.value = coords.latitude.toFixed(3);
  here.longitude.value = coords.longitude.toFixed(3);
  here.requestSubmit(button);
}

function fail() {
  document.getElementById("found").textContent = here.dataset.noPosition;
  document.getElementById("town").focus();
}

here.hidden = !(window.isSecureContext && navigator.geolocation);
button.addEventListener("click", (event) => {
  event.preventDefault();
  document.getElementById("found").textContent = here.dataset.waiting;
  navigator.geolocation.getCurrentPosition(search, fail, { timeout: 15000, maximumAge: 60000 });
});
