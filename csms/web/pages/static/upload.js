// Shows how far an upload has come. The form works without this, and then the browser shows only that it is busy.
"use strict";

for (const form of document.querySelectorAll("form[data-max-bytes]")) {
  const [button, bar, fault] = ["button", "progress", "[role=alert]"].map((selector) => form.querySelector(selector));
  const status = form.querySelector("[role=status]");

  const fail = (text) => {
    fault.textContent = text;
    status.textContent = "";
    bar.hidden = true;
    button.disabled = false;
    button.focus();
  };

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (form.elements.file.files[0].size > Number(form.dataset.maxBytes)) return fail(form.dataset.tooLarge);
    const request = new XMLHttpRequest();
    request.upload.onprogress = ({ loaded, total }) => (bar.value = loaded / total);
    request.upload.onload = () => {
      bar.removeAttribute("value");
      status.textContent = form.dataset.storing;
    };
    request.onerror = () => fail(form.dataset.brokeOff);
    request.onload = () => {
      if (request.responseURL !== form.action) return location.assign(request.responseURL);
      const refusal = request.response?.querySelector("#result p, #upload-fault");
      if (refusal) renew(form);
      fail(refusal?.textContent || (request.status === 413 ? form.dataset.proxyRefuses : form.dataset.brokeOff));
    };
    request.open("POST", form.action);
    request.setRequestHeader("X-Refresh", form.id); // so that the confirmation is kept for the page that opens next
    request.responseType = "document";
    request.send(new FormData(form));
    fault.textContent = "";
    status.textContent = form.dataset.sending;
    bar.value = 0;
    bar.hidden = false;
    button.disabled = true;
  });
}
