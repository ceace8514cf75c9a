"use strict";
// Any picture opens at full size, and one sound plays at a time. Names reach the page through textContent and attributes only.

const all = (selector, parent = document) => [...parent.querySelectorAll(selector)];

// The address of a sample's own file, where the page knows the folder of the data.
function originalOf(path) {
  const source = document.querySelector("[data-source]")?.dataset.source;
  try {
    return source && path ? `${source}/${path.split("/").map(encodeURIComponent).join("/")}` : null;
  } catch {
    return null; // the name is not valid Unicode
  }
}

document.addEventListener("play", (event) => all("audio").forEach((other) => other === event.target || other.pause()), true);

{
  const dialog = document.getElementById("enlarged");
  const [picture, sound] = ["img", "audio"].map((tag) => dialog.querySelector(tag));
  let [original, current] = [new Image(), null];
  const rowOf = (button) => button.closest(".pager, .compared") ?? button.closest(".cards, .signal");

  function show(button) {
    current = button;
    const figure = button.closest("figure");
    const [small, played] = [button.querySelector("img"), figure.querySelector("audio")];
    Object.assign(picture, { src: small.src, alt: small.alt });
    dialog.querySelector("code").textContent = figure.querySelector("code").textContent;
    dialog.querySelector(".about").textContent = figure.querySelector(".about")?.textContent ?? button.closest("[data-about]")?.dataset.about ?? "";
    sound.pause();
    sound.hidden = !played?.src;
    if (played?.src) sound.src = played.src;
    all("button[value]", dialog).forEach((stepper) => (stepper.hidden = all("button.enlarge", rowOf(button)).length < 2 && !button.closest(".pager")));
    // The embedded picture stays if the file has moved, or is of a kind that the browser cannot show.
    original.onload = null;
    const address = !played && button.parentNode === figure && originalOf(figure.dataset.path);
    if (address) original = Object.assign(new Image(), { onload: () => (picture.src = address), src: address });
  }

  // Past the end of a page of samples, the page is turned.
  function step(by) {
    const row = rowOf(current);
    const buttons = all("button.enlarge", row);
    let next = buttons[buttons.indexOf(current) + by];
    if (!next) {
      row.querySelector(`button[value="${by}"]`)?.click();
      next = all("button.enlarge", row).at(by > 0 ? 0 : -1);
    }
    if (next) show(next);
    else dialog.close();
  }

  picture.addEventListener("load", () => picture.classList.toggle("large", picture.naturalWidth > picture.width));
  dialog.addEventListener("close", () => sound.pause());
  dialog.addEventListener("click", (event) => event.target === dialog && dialog.close());
  dialog.addEventListener("keydown", ({ key, target }) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (by && target !== sound) step(by);
  });
  all("button[value]", dialog).forEach((stepper) => stepper.addEventListener("click", () => step(Number(stepper.value))));
  // A picture that is still being fetched is shown once it has come.
  document.addEventListener("load", (event) => dialog.open && current.contains(event.target) && show(current), true);
  document.addEventListener("click", (event) => {
    const button = event.target.closest("button.enlarge");
    if (!button) return;
    show(button);
    dialog.showModal();
  });
}

// A link to a fold opens it.
{
  function open(hash) {
    const fold = document.getElementById(hash.slice(1));
    if (fold?.tagName !== "DETAILS") return;
    fold.open = true;
    fold.scrollIntoView();
  }
  addEventListener("hashchange", () => open(location.hash));
  document.addEventListener("click", (event) => open(event.target.closest("a")?.hash ?? ""));
  open(location.hash);
}
