// A person's answers, and the decisions file that they amount to.

// Each answer has a key of its own in the browser's storage, so that two tabs add to each other's.
class Store {
  constructor(prefix) {
    this.prefix = prefix;
    this.unstored = new Map(); // what the browser refused to keep
    this.load();
  }

  load() {
    this.values = new Map();
    try {
      for (const key of Object.keys(localStorage)) {
        if (key.startsWith(this.prefix)) this.values.set(key.slice(this.prefix.length), localStorage.getItem(key));
      }
    } catch {
      // `set` finds out too, and the page then says so.
    }
    this.unstored.forEach((value, name) => this.values.set(name, value));
  }

  get(name) {
    return this.values.get(name) || "";
  }

  set(name, value) {
    this.values.set(name, value);
    try {
      if (value) localStorage.setItem(this.prefix + name, value);
      else localStorage.removeItem(this.prefix + name);
      this.unstored.delete(name);
    } catch {
      this.unstored.set(name, value);
    }
  }
}

const [KEEP, RELABEL, UNSURE, UNDO] = ["keep", "relabel", "unsure", "undo"];

// A sample has an `id`, a `label` and a `path`. Its own answer is a word, or "relabel:" and the new label.
class Answers {
  constructor(data) {
    this.store = new Store(data.key);
    this.groups = data.groups.map((cards, n) => cards.map((card) => ({ ...card, label: data.groupLabels[n] })));
    this.earlier = data.earlier.map(({ samples, ...said }) => ({
      said,
      samples: Object.entries(samples).map(([id, path]) => ({ id, path, label: said.class })),
    }));
    const singles = [...data.wrongLabels, ...data.duplicates.flat()];
    const all = [...this.earlier.flatMap((entry) => entry.samples), ...this.groups.flat(), ...singles];
    this.samples = new Map(all.filter((sample) => sample.id).map((sample) => [Answers.nameOf(sample), sample]));
  }

  static nameOf(sample) {
    return `sample/${sample.id}/${sample.label}`;
  }

  set(name, value) {
    this.store.set(name, value);
    this.store.set("saved", "");
  }

  ofGroup(number) {
    return this.store.get(`group/${number}`);
  }

  ofSample(sample) {
    return this.store.get(Answers.nameOf(sample));
  }

  isUndone(number) {
    return Boolean(this.store.get(`undone/${number}`));
  }

  exceptions(number) {
    const agreeing = ["", UNDO, this.ofGroup(number)];
    return this.groups[number].filter((member) => !agreeing.includes(this.ofSample(member))).length;
  }

  // The earlier answers that still stand, by sample.
  standing() {
    const entries = this.earlier.filter((_, number) => !this.isUndone(number));
    const kept = (entry) => entry.samples.filter((sample) => this.ofSample(sample) !== UNDO);
    return new Map(entries.flatMap((entry) => kept(entry).map((sample) => [Answers.nameOf(sample), entry.said])));
  }

  // One answer for each sample. Its own outranks its group's, and that an earlier one.
  // Where groups overlap, an accusation outranks "these belong here", and a likelier group a less likely one.
  bySample() {
    const said = this.standing();
    const numbers = [...this.groups.keys()].reverse().filter((number) => !["", UNSURE].includes(this.ofGroup(number)));
    for (const number of numbers.sort((a, b) => (this.ofGroup(b) === KEEP) - (this.ofGroup(a) === KEEP))) {
      for (const member of this.groups[number].filter((member) => member.id)) {
        said.set(Answers.nameOf(member), { answer: this.ofGroup(number), class: member.label });
      }
    }
    this.samples.forEach((sample, name) => {
      const [answer, ...label] = this.ofSample(sample).split(":");
      if (answer === RELABEL) said.set(name, { answer, class: sample.label, label: label.join(":") });
      else if (answer && answer !== UNDO) said.set(name, { answer, class: sample.label });
    });
    return said;
  }

  entries() {
    const entries = new Map();
    for (const [name, said] of [...this.bySample()].sort(([a], [b]) => (a < b ? -1 : 1))) {
      const [kind, sample] = [JSON.stringify(said), this.samples.get(name)];
      if (!entries.has(kind)) entries.set(kind, { ...said, samples: {} });
      entries.get(kind).samples[sample.id] = sample.path;
    }
    return [...entries.keys()].sort().map((kind) => entries.get(kind));
  }
}
