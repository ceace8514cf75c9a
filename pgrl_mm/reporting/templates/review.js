// The controls for answering: groups, single samples, earlier answers, and saving.

const PAGE = 12;
const WORDS = {
  keep: "they belong",
  false_labels: "their labels are wrong",
  planted: "something is planted",
  unsure: "not sure",
};
const SAVED = {
  keep: ["sample to keep", "samples to keep"],
  remove: ["sample to remove", "samples to remove"],
  false_labels: ["wrong label", "wrong labels"],
  planted: ["planted sample", "planted samples"],
  relabel: ["changed label", "changed labels"],
};

function counted(count, one, many = `${one}s`) {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

function startReview(data) {
  const answers = new Answers(data);
  const { store } = answers;
  const sampleOf = new WeakMap(); // by its menu
  const all = (selector, parent = document) => [...parent.querySelectorAll(selector)];

  function change(name, value) {
    answers.set(name, value);
    refresh();
  }

  function menu(select, sample, blank, extra) {
    const others = data.classes.filter((name) => name !== sample.label);
    others.sort((a, b) => (b === sample.likely) - (a === sample.likely));
    const relabellings = others.map((name) => [`Change to ${name}`, `${RELABEL}:${name}`]);
    const choices = [[blank, ""], ...extra, ["Keep", KEEP], ["Remove", "remove"], ...relabellings];
    select.append(...choices.map(([words, value]) => new Option(words, value)));
    select.setAttribute("aria-label", `Answer for ${sample.path}`);
    select.addEventListener("change", () => change(Answers.nameOf(sample), select.value));
    sampleOf.set(select, sample);
  }

  function card(sample, about, blank, extra = []) {
    const figure = document.getElementById("sample").content.firstElementChild.cloneNode(true);
    const part = (selector) => figure.querySelector(selector);
    const [button, picture, sound, select, missing] = ["button", "img", "audio", "select", "small"].map(part);
    if (sample.split !== "test") figure.dataset.path = sample.path;
    // A sample for which the page had no room is shown from its own file.
    const original = originalOf(figure.dataset.path);
    const addresses = data.audio ? [sample.picture, sample.sound || original] : [sample.picture || original, null];
    [picture, sound].forEach((medium, i) => {
      const holder = i ? sound : button;
      if (!addresses[i]) return holder.remove();
      medium.addEventListener("error", () => {
        holder.remove();
        missing.hidden = false;
      });
      medium.src = addresses[i];
    });
    missing.hidden = addresses.some(Boolean);
    picture.alt = `${data.audio ? "Spectrogram" : "Picture"} of ${sample.path}`;
    part("code").append(...sample.path.split(/(?<=[/_])/).flatMap((piece) => [piece, document.createElement("wbr")]));
    part(".warning").textContent = sample.warning || "";
    part(".about").textContent = about;
    if (sample.id) menu(select, sample, blank, extra);
    else select.remove();
    return figure;
  }

  // Draws a page of the items when their fold is opened.
  function paginate(fold, items, draw, size = PAGE) {
    const pager = fold.querySelector(".pager");
    const pages = Math.ceil(items.length / size);
    let page = 0;

    function turn(step) {
      page = (page + step + pages) % pages;
      const shown = items.slice(page * size, (page + 1) * size);
      const [first, last, total] = [page * size + 1, page * size + shown.length, items.length].map((n) => n.toLocaleString("en"));
      pager.lastElementChild.replaceChildren(...shown.map(draw));
      pager.querySelector("output").textContent = `${first} to ${last} of ${total}`;
      refresh();
    }

    pager.firstElementChild.hidden = pages < 2;
    for (const button of all("button", pager)) {
      button.addEventListener("click", () => {
        turn(Number(button.value));
        if (pager.getBoundingClientRect().top < 0) pager.scrollIntoView();
      });
    }
    fold.addEventListener("toggle", () => turn(0), { once: true });
  }

  function groupAnswer(number, standing) {
    const [answer, exceptions, members] = [answers.ofGroup(number), answers.exceptions(number), answers.groups[number]];
    if (answer) return `Your answer: ${WORDS[answer]}${exceptions ? `, with ${counted(exceptions, "exception")}` : ""}.`;
    if (exceptions) return `You answered for ${counted(exceptions, "member")}.`;
    const before = members.filter((member) => standing.has(Answers.nameOf(member))).length;
    return before ? `You answered for ${counted(before, "member")} before this run.` : "";
  }

  function contents() {
    const said = [...answers.bySample().values()];
    const counts = Object.entries(SAVED).map(([answer, words]) => [said.filter((row) => row.answer === answer).length, words]);
    return counts.filter(([count]) => count).map(([count, words]) => counted(count, ...words)).join(", ") || "no answers";
  }

  function progress() {
    if (store.get("saved")) return `Saved decisions.json with ${contents()}.`;
    if (![...store.values.values()].some(Boolean)) return data.earlier.length ? "No new answers yet." : "No answers yet.";
    const risk = store.unstored.size ? " This browser cannot keep them, so save before you leave." : "";
    return `Not saved yet: ${contents()}.${risk}`;
  }

  // Shows the answers as they are now, without drawing a card again: that would lose the focus and stop a sound.
  function refresh() {
    const standing = answers.standing();
    const lines = answers.groups.map((_, number) => groupAnswer(number, standing));
    all("[data-answer-of]").forEach((line) => (line.textContent = lines[line.dataset.answerOf]));
    all(".group").forEach((fold, number) => {
      all("input[type=radio]", fold).forEach((radio) => (radio.checked = radio.value === answers.ofGroup(number)));
    });
    all(".earlier").forEach((fold, number) => {
      const undone = answers.isUndone(number);
      const changed = answers.earlier[number].samples.filter((sample) => answers.ofSample(sample)).length;
      fold.classList.toggle("undone", undone);
      fold.querySelector(".undo").textContent = undone ? "Restore this answer" : "Undo this answer";
      fold.querySelector(".yours").textContent = undone ? "Undone." : changed ? `With ${counted(changed, "exception")}.` : "";
    });
    for (const select of all("select")) {
      select.value = answers.ofSample(sampleOf.get(select));
      if (select.selectedIndex < 0) select.value = "";
      select.closest("figure").classList.toggle("answered", Boolean(select.value));
    }
    const [status, words] = [document.getElementById("progress"), progress()];
    if (status.textContent !== words) status.textContent = words;
    status.nextElementSibling.hidden = !store.get("saved");
  }

  function reload() {
    store.load();
    refresh();
  }

  function save() {
    store.load();
    const text = `${JSON.stringify({ format: data.format, answers: answers.entries() }, null, 1)}\n`;
    const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
    Object.assign(document.createElement("a"), { href, download: "decisions.json" }).click();
    store.set("saved", "yes");
    refresh();
  }

  all(".group").forEach((fold, number) => {
    const draw = (member) => card(member, `Taken for ${member.likely}`, "As the group");
    paginate(fold.querySelector(".members"), answers.groups[number], draw);
    for (const radio of all("input[type=radio]", fold)) {
      radio.addEventListener("change", () => change(`group/${number}`, radio.value));
    }
  });
  for (const link of all(".ranking a")) {
    link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
  }

  const previews = new Map(data.answered.map((sample) => [sample.id, sample]));
  all(".earlier").forEach((fold, number) => {
    const shown = answers.earlier[number].samples.map((sample) => ({ ...sample, ...previews.get(sample.id), label: sample.label }));
    shown.sort((a, b) => previews.has(b.id) - previews.has(a.id));
    paginate(fold, shown, (sample) => card(sample, "", "As before", [["Undo for this one", UNDO]]));
    fold.querySelector(".undo").addEventListener("click", () => change(`undone/${number}`, answers.isUndone(number) ? "" : "yes"));
  });

  const single = (sample, about) => card(sample, about, answers.standing().has(Answers.nameOf(sample)) ? "As before" : "No answer");
  for (const fold of all("#wrong-labels")) {
    paginate(fold, data.wrongLabels, (sample) => single(sample, `Labelled ${sample.label}, taken for ${sample.likely}`));
  }
  for (const fold of all("#duplicates")) {
    const draw = (pair) => {
      const box = Object.assign(document.createElement("div"), { className: "cards pair" });
      box.append(...pair.map((sample) => single(sample, `In ${sample.split}, labelled ${sample.label}`)));
      return box;
    };
    paginate(fold, data.duplicates, draw, PAGE / 2);
  }

  document.getElementById("save").addEventListener("click", save);
  addEventListener("storage", reload);
  addEventListener("focus", reload);
  refresh();
}

{
  const data = document.getElementById("review-data");
  if (data) startReview(JSON.parse(data.textContent));
}
