// The controls for answering: groups, single samples, earlier answers, and saving.

const PAGE = 12;
const OF_GROUP = { keep: "they belong", false_labels: "their labels are wrong", planted: "something is planted", unsure: "not sure" };
const OF_SAMPLE = { keep: "Keep", remove: "Remove", false_labels: "Wrong label", planted: "Planted" };
const COUNTED = {
  keep: ["sample to keep", "samples to keep"],
  remove: ["sample to remove", "samples to remove"],
  false_labels: ["wrong label", "wrong labels"],
  planted: ["planted sample", "planted samples"],
  relabel: ["changed label", "changed labels"],
};

function counted(count, one, many = `${one}s`) {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

function inWords(answer) {
  return OF_SAMPLE[answer] ?? `Change to ${answer.slice(RELABEL.length + 1)}`;
}

function startReview(data, served) {
  const answers = new Answers(data, served ? null : data.key);
  const sampleOf = new WeakMap(); // by its menu
  const groupFolds = data.groups.map((_, number) => document.getElementById(`group-${number + 1}`));
  const status = document.getElementById("progress");
  let [trouble, downloaded, banner, requests] = ["", "", null, Promise.resolve()];

  function change(names, value) {
    names.forEach((name) => answers.choices.choose(name, value));
    refresh();
    if (served) synchronise();
  }

  async function ask(address, message) {
    const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(message) };
    const response = await fetch(address, message && post).catch(() => {
      throw new Error("pgrl-mm review is no longer running.");
    });
    const reply = await response.json().catch(() => ({}));
    if (!response.ok) throw new Error(reply.error ?? `The server answered ${response.status}.`);
    return reply;
  }

  // Sends what has changed, and then takes over what another tab has saved. Requests go one after the other.
  function synchronise() {
    requests = requests.then(async () => {
      try {
        const [said, changes] = [answers.bySample(), answers.unsaved()];
        if (changes.size) await ask("answers", { format: data.format, answers: answers.write(changes) });
        answers.saved = said;
        const { answers: saved } = await ask("answers");
        if (!answers.unsaved().size && Answers.between(said, answers.read(saved)).size) answers.adopt(saved);
        trouble = "";
      } catch (error) {
        trouble = error.message;
      }
      refresh();
    });
    return requests;
  }

  function menu(select, sample) {
    const name = Answers.nameOf(sample);
    const others = data.classes.filter((label) => label !== sample.label);
    others.sort((a, b) => (b === sample.likely) - (a === sample.likely));
    const values = new Set([KEEP, "remove", answers.ownOf(name), ...others.map((label) => `${RELABEL}:${label}`)]);
    select.append(new Option("", ""), ...(answers.earlier.has(name) ? [new Option("Undo for this one", UNDO)] : []));
    select.append(...[...values].filter((value) => value && value !== UNDO).map((value) => new Option(inWords(value), value)));
    select.setAttribute("aria-label", `Answer for ${sample.path}`);
    select.addEventListener("change", () => change([name], select.value));
    sampleOf.set(select, name);
  }

  function card(sample, about) {
    const figure = document.getElementById("sample").content.firstElementChild.cloneNode(true);
    const part = (selector) => figure.querySelector(selector);
    const [button, picture, sound, select, missing] = ["button", "img", "audio", "select", "small"].map(part);

    function fill(preview) {
      part(".warning").textContent = preview.warning || "";
      missing.hidden = Boolean(preview.picture || preview.sound);
      for (const [medium, holder, address] of [[picture, button, preview.picture], [sound, sound, preview.sound]]) {
        medium.addEventListener("error", () => fill({}), { once: true });
        if (address) medium.src = address;
        else holder.remove();
      }
    }

    if (sample.split !== "test") figure.dataset.path = sample.path;
    if (!data.audio) sound.remove();
    // A sample of which the page holds no preview comes from the server, or from its own file.
    if (sample.picture) fill(sample);
    else if (served && "number" in sample) ask(`samples/${sample.number}`).then(fill, () => fill({}));
    else fill({ [data.audio ? "sound" : "picture"]: originalOf(figure.dataset.path) });
    picture.alt = `${data.audio ? "Spectrogram" : "Picture"} of ${sample.path}`;
    part("code").append(...sample.path.split(/(?<=[/_])/).flatMap((piece) => [piece, document.createElement("wbr")]));
    part(".about").textContent = about;
    if (sample.id) menu(select, sample);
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

  function groupAnswer(number, said) {
    const [answer, exceptions] = [answers.ofGroup(number), answers.exceptions(number)];
    if (answer) return `Your answer: ${OF_GROUP[answer]}${exceptions ? `, with ${counted(exceptions, "exception")}` : ""}.`;
    const covered = answers.namesOf(number).filter((name) => said.has(name)).length;
    return covered ? `Your answers cover ${counted(covered, "member")}.` : "";
  }

  function contents(said) {
    const words = [...said.values()].map((answer) => answer.split(":")[0]);
    const counts = Object.entries(COUNTED).map(([answer, names]) => [words.filter((word) => word === answer).length, names]);
    return counts.filter(([count]) => count).map(([count, names]) => counted(count, ...names)).join(", ") || "no answers";
  }

  // Its name follows from its content. A browser renames a second file of one name, and a command would read the first.
  function download(said) {
    const withdrawn = [...Answers.between(answers.earlier, said)].filter(([, answer]) => answer === UNDO);
    const text = `${JSON.stringify({ format: data.format, answers: answers.write(new Map([...withdrawn, ...said])) }, null, 1)}\n`;
    let hash = 0;
    for (const character of text) hash = (Math.imul(hash, 31) + character.codePointAt(0)) >>> 0;
    return { text, name: `decisions-${hash.toString(36)}.json` };
  }

  function progress(said, unsaved, file) {
    if (served && unsaved) return trouble ? `NOT saved. ${trouble}` : "Saving…";
    if (!Answers.between(answers.earlier, said).size && !unsaved) return data.earlier.length ? "No new answers yet." : "No answers yet.";
    if (!unsaved) return `Saved beside the run: ${contents(said)}.`;
    if (downloaded === file) return `Look for ${file} among your downloads: ${contents(said)}.`;
    return `Not downloaded yet: ${contents(said)}.${answers.choices.forgetful ? " This browser cannot keep them." : ""}`;
  }

  // Shows the answers as they are now, without drawing a card again: that would lose the focus and stop a sound.
  function refresh() {
    const [said, inherited, unsaved] = [answers.bySample(), answers.inherited(), answers.unsaved().size > 0];
    const variant = document.querySelector(`template[data-banner=${answers.standing()}]`);
    if (variant && variant !== banner) document.getElementById("verdict").replaceChildren((banner = variant).content.cloneNode(true));
    groupFolds.forEach((fold, number) => {
      fold.querySelector(".yours").textContent = groupAnswer(number, said);
      all("input[type=radio]", fold).forEach((radio) => (radio.checked = radio.value === answers.ofGroup(number)));
    });
    all(".earlier").forEach((fold, number) => {
      const own = earlierNames(number).map((name) => answers.ownOf(name));
      const [undone, changed] = [own.every((answer) => answer === UNDO), own.filter(Boolean).length];
      fold.classList.toggle("undone", undone);
      fold.querySelector(".undo").textContent = undone ? "Restore this answer" : "Undo this answer";
      fold.querySelector(".yours").textContent = undone ? "Undone." : changed ? `With ${counted(changed, "exception")}.` : "";
    });
    for (const select of all("select")) {
      const name = sampleOf.get(select);
      const { answer, group } = inherited.get(name) ?? { answer: answers.earlier.get(name) };
      select.options[0].text = answer ? `${inWords(answer)}, as ${group ? `group ${group}` : "before"}` : "No answer";
      select.value = answers.ownOf(name);
      select.closest("figure").classList.toggle("answered", said.has(name));
    }
    const file = served ? "" : download(said).name;
    for (const word of served ? [] : all(".command span")) {
      if (word.textContent === data.download) word.className = "download";
      if (word.className) word.textContent = file;
    }
    document.body.classList.toggle("unsaved", unsaved && !served);
    const words = progress(said, unsaved, file);
    if (status.textContent !== words) status.textContent = words;
    document.getElementById("train-again").hidden = answers.standing() !== "accused";
    status.classList.toggle("warning", Boolean(unsaved && trouble));
  }

  function reload() {
    answers.choices.load();
    if (served) synchronise();
    else refresh();
  }

  function save() {
    answers.choices.load();
    const { text, name } = download(answers.bySample());
    const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    downloaded = name;
    refresh();
  }

  async function finish() {
    await synchronise();
    if (answers.unsaved().size) return;
    await ask("finish", {}).catch(() => {}); // it has ended already
    all("input, select, .undo, #finish").forEach((control) => (control.disabled = true));
    removeEventListener("focus", reload);
    status.parentNode.append(" You can close this page: the terminal shows the next step.");
    scrollTo(0, 0);
  }

  const earlierNames = (number) => Answers.samplesOf(data.earlier[number]).map(Answers.nameOf);

  groupFolds.forEach((fold, number) => {
    const draw = (member) => card(member, `Taken for '${member.likely}'${member.lacks_signal ? "; without the signal" : ""}`);
    all(".members", fold).forEach((members) => paginate(members, answers.groups[number].members, draw));
    for (const radio of all("input[type=radio]", fold)) {
      radio.addEventListener("change", () => change([`group/${number}`], radio.value));
    }
  });

  const previews = new Map(data.answered.map((sample) => [sample.id, sample]));
  all(".earlier").forEach((fold, number) => {
    const shown = Answers.samplesOf(data.earlier[number]).map((sample) => ({ ...sample, ...previews.get(sample.id), label: sample.label }));
    shown.sort((a, b) => previews.has(b.id) - previews.has(a.id));
    paginate(fold, shown, (sample) => card(sample, ""));
    fold.querySelector(".undo").addEventListener("click", () => change(earlierNames(number), fold.matches(".undone") ? "" : UNDO));
  });

  for (const fold of all("#wrong-labels")) {
    paginate(fold, data.wrongLabels, (sample) => card(sample, `Labelled '${sample.label}', taken for '${sample.likely}'`));
  }
  for (const fold of all("#duplicates")) {
    const draw = (pair) => {
      const box = Object.assign(document.createElement("div"), { className: "pair" });
      box.append(...pair.map((sample) => card(sample, `In ${sample.split}, labelled '${sample.label}'`)));
      return box;
    };
    paginate(fold, data.duplicates, draw, PAGE / 2);
  }

  document.getElementById(served ? "finish" : "save").addEventListener("click", served ? finish : save);
  addEventListener("storage", reload);
  addEventListener("focus", reload);
  reload();
}

{
  const data = document.getElementById("review-data");
  if (data) startReview(JSON.parse(data.textContent), Boolean(document.getElementById("finish")));
}
