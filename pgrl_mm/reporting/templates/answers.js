// A person's answers, and the decisions file that they amount to.

const [KEEP, RELABEL, UNSURE, UNDO] = ["keep", "relabel", "unsure", "undo"];
const ACCUSATIONS = ["false_labels", "planted"];

// What was clicked. An offline page keeps each choice under a key of its own, so that two tabs add to each other's.
class Choices extends Map {
  constructor(prefix) {
    super();
    this.prefix = prefix;
    this.forgetful = false; // the browser refused to keep one
  }

  inStorage(action) {
    try {
      if (this.prefix) action();
    } catch {
      this.forgetful = true;
    }
  }

  load() {
    this.inStorage(() => {
      const keys = Object.keys(localStorage).filter((key) => key.startsWith(this.prefix));
      keys.forEach((key) => this.set(key.slice(this.prefix.length), localStorage.getItem(key)));
    });
  }

  choose(name, value) {
    this.set(name, value);
    this.inStorage(() => localStorage.setItem(this.prefix + name, value));
  }
}

// A sample has an `id`, a `label` and a `path`. An answer is a word, or "relabel:" and the new label.
// Answers come as maps from a sample's name.
class Answers {
  constructor(data, prefix) {
    this.choices = new Choices(prefix);
    this.groups = data.groups.map((group) => ({ ...group, members: group.members.map((card) => ({ ...card, label: group.label })) }));
    const cards = [...this.groups.flatMap((group) => group.members), ...data.wrongLabels, ...data.duplicates.flat()];
    this.samples = new Map(cards.filter((sample) => sample.id).map((sample) => [Answers.nameOf(sample), sample]));
    this.earlier = this.read(data.earlier);
    this.adopt(data.saved);
  }

  static nameOf(sample) {
    return `sample/${sample.id}/${sample.label}`;
  }

  static samplesOf(entry) {
    return Object.entries(entry.samples).map(([id, path]) => ({ id, path, label: entry.class }));
  }

  // From the entries of a decisions file.
  read(entries) {
    const said = new Map();
    for (const entry of entries.filter((entry) => entry.answer !== UNDO)) {
      for (const sample of Answers.samplesOf(entry)) {
        const name = Answers.nameOf(sample);
        if (!this.samples.has(name)) this.samples.set(name, sample);
        said.set(name, entry.answer === RELABEL ? `${RELABEL}:${entry.label}` : entry.answer);
      }
    }
    return said;
  }

  // To the entries of a decisions file.
  write(said) {
    const entries = new Map();
    for (const name of [...said.keys()].sort()) {
      const [sample, [answer, ...label]] = [this.samples.get(name), said.get(name).split(":")];
      const about = { answer, class: sample.label, ...(answer === RELABEL && { label: label.join(":") }) };
      const kind = JSON.stringify(about);
      if (!entries.has(kind)) entries.set(kind, { ...about, samples: {} });
      entries.get(kind).samples[sample.id] = sample.path;
    }
    return [...entries.keys()].sort().map((kind) => entries.get(kind));
  }

  // What turns one set of answers into another.
  static between(before, after) {
    const gone = [...before.keys()].filter((name) => !after.has(name)).map((name) => [name, UNDO]);
    return new Map([...gone, ...[...after].filter(([name, answer]) => before.get(name) !== answer)]);
  }

  // Makes the choices that lead to these saved answers: a group's where all its members have one, and then exceptions.
  adopt(entries) {
    this.saved = this.read(entries);
    this.choices.clear();
    this.groups.forEach((_, number) => {
      const [names, missing] = [this.namesOf(number), this.unsaved()];
      const given = names.map((name) => this.saved.get(name));
      if (!given.every(Boolean) || !names.some((name) => missing.has(name))) return;
      const common = [KEEP, ...ACCUSATIONS].find((answer) => 2 * given.filter((each) => each === answer).length > given.length);
      if (common) this.choices.set(`group/${number}`, common);
    });
    Answers.between(this.bySample(), this.saved).forEach((answer, name) => this.choices.set(name, answer));
    this.choices.load();
  }

  namesOf(number) {
    return this.groups[number].members.filter((member) => member.id).map(Answers.nameOf);
  }

  ofGroup(number) {
    return this.choices.get(`group/${number}`) || "";
  }

  ownOf(name) {
    return this.choices.get(name) || "";
  }

  exceptions(number) {
    return this.namesOf(number).filter((name) => !["", UNDO, this.ofGroup(number)].includes(this.ownOf(name))).length;
  }

  // The answer that a sample has unless it is given its own, with the number of the group that it comes from.
  // A group's outranks an earlier one. Where groups overlap, an accusation outranks "these belong here", and a
  // likelier group a less likely one.
  inherited() {
    const standing = [...this.earlier].filter(([name]) => this.ownOf(name) !== UNDO);
    const said = new Map(standing.map(([name, answer]) => [name, { answer }]));
    const numbers = [...this.groups.keys()].reverse().filter((number) => !["", UNSURE].includes(this.ofGroup(number)));
    for (const number of numbers.sort((a, b) => (this.ofGroup(b) === KEEP) - (this.ofGroup(a) === KEEP))) {
      this.namesOf(number).forEach((name) => said.set(name, { answer: this.ofGroup(number), group: number + 1 }));
    }
    return said;
  }

  bySample() {
    const own = [...this.choices].filter(([name, answer]) => this.samples.has(name) && answer && answer !== UNDO);
    return new Map([...[...this.inherited()].map(([name, { answer }]) => [name, answer]), ...own]);
  }

  unsaved() {
    return Answers.between(this.saved, this.bySample());
  }

  // Which of the page's banners is true now. `_since_training` in advice.py judges saved answers alike.
  standing() {
    const said = this.bySample();
    let settled = true;
    for (const [number, { status }] of this.groups.entries()) {
      if (!["suspected", "unlikely"].includes(status)) continue;
      const names = this.namesOf(number);
      const against = names.filter((name) => ![undefined, KEEP, this.earlier.get(name)].includes(said.get(name)));
      if (against.some((name) => ACCUSATIONS.includes(said.get(name))) || 2 * against.length > names.length) return "accused";
      settled &&= status === "unlikely" || (names.length > 0 && names.every((name) => said.has(name)));
    }
    return settled ? "settled" : "trained";
  }
}
