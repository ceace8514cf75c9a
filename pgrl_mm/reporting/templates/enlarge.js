"use strict";
// Any picture opens at full size. Names reach the page through textContent and attributes only.

// The address of a sample's own file, where the page knows the folder of the data.
function originalOf(path) {
  const source = document.querySelector("[data-source]")?.dataset.source;
  try {
    return source && path ? `${source}/${path.split("/").map(encodeURIComponent).join("/")}` : null;
  } catch {
    return null; // the name is not valid Unicode
  }
}

{
  const dialog = document.getElementById("enlarged");
  const [picture, sound] = ["img", "audio"].map((tag) => dialog.querySelector(tag));
  let original = new Image();

  picture.addEventListener("load", () => picture.classList.toggle("large", picture.naturalWidth > picture.width));
  dialog.addEventListener("close", () => sound.pause());
  dialog.addEventListener("click", (event) => event.target === dialog && dialog.close());
  document.addEventListener("click", (event) => {
    const button = event.target.closest("button.enlarge");
    if (!button) return;
    const figure = button.closest("figure");
    const [small, played] = [button.querySelector("img"), figure.querySelector("audio")];
    Object.assign(picture, { src: small.src, alt: small.alt });
    dialog.querySelector("code").textContent = figure.querySelector("code").textContent;
    sound.hidden = !played;
    if (played) sound.src = played.src;
    // The embedded picture stays if the file has moved, or is of a kind that the browser cannot show.
    original.onload = null;
    const address = !played && button.parentNode === figure && originalOf(figure.dataset.path);
    if (address) original = Object.assign(new Image(), { onload: () => (picture.src = address), src: address });
    dialog.showModal();
  });
}
