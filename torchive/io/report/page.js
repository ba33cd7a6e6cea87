"use strict";
// Users' text enters the page only through textContent, append and attributes, never as markup.
const PAGE_SIZE = 20;
const BINS = 24;
const CONTROLS = ["search", "show", "order", "page"];
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const folded = (text) => text.normalize("NFC").toLowerCase();
const outputs = (item) => (item.systems.length ? item.systems : [item]);
const parts = (item) => [item, ...item.systems, ...item.people];
const systems = [...new Set(data.items.flatMap((item) => item.systems.map((system) => system.name)))];
let matches = [];

function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function set(node, attributes) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

const shape = (tag, attributes) => set(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);

function drawing(label, width, height, shapes) {
  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: "none", role: "img", "aria-label": label });
  for (const node of shapes) svg.append(node);
  return svg;
}

const bars = (spans) => spans.map(([start, end]) => shape("rect", { x: start, width: end - start, height: 100 }));
const figure = (className, caption, ...children) => make("figure", className, make("figcaption", "", caption), ...children);
const axis = (...labels) => make("div", "axis", ...labels.map((label) => make("span", "", label)));
const direction = (item) => (item.azimuth === null ? [] : [make("span", "", "azimuth ", make("b", "", `${Math.round(item.azimuth)}°`))]);

function clock(seconds) {
  if (seconds < 60) return `${+seconds.toFixed(1)} s`;
  return new Date(1000 * seconds).toISOString().slice(seconds < 3600 ? 14 : 11, 19);
}

// Players. Each has an `origin`: the time in the output at which its sound begins.

const timeOf = (audio) => audio.origin + audio.currentTime;
const loaded = (audio) => audio.readyState || new Promise((done) => audio.addEventListener("loadedmetadata", done, { once: true }));

function player(label, src, origin) {
  const audio = Object.assign(set(make("audio"), { "aria-label": label }), { controls: true, preload: "metadata", src, origin });
  // Starting a player while another of the same recording plays carries on from the same moment.
  audio.addEventListener("play", () => {
    const others = [...document.querySelectorAll("audio")].filter((other) => other !== audio && !other.paused);
    const twin = others.find((other) => other.closest("article") === audio.closest("article"));
    for (const other of others) other.pause();
    const time = twin && audio.controls ? timeOf(twin) - audio.origin : -1;
    if (time >= 0 && time < audio.duration) seek(audio, timeOf(twin));
  });
  return audio;
}

async function seek(audio, time, play = !audio.paused) {
  await loaded(audio);
  // A browser cannot seek in a file from a server without Range requests, but it can in a copy.
  if (audio.src.startsWith("http") && !(audio.seekable.length && audio.seekable.end(0))) {
    audio.src = URL.createObjectURL(await (await fetch(audio.src)).blob());
    await loaded(audio);
  }
  audio.currentTime = Math.max(0, time - audio.origin);
  if (play) audio.play().catch(() => {}); // The promise is rejected if the player is paused before it starts.
}

function playFrom(audio, time) {
  for (const other of document.querySelectorAll("audio")) other.pause();
  seek(audio, time, true);
}

// Make a spectrogram or a lane the seek bar of its player, for the mouse and for the keyboard.
function seekBar(node, audio, start, end) {
  const cursor = make("div", "cursor");
  node.append(cursor);
  const show = () => {
    const time = Math.min(timeOf(audio), end);
    cursor.style.left = `${(100 * (time - start)) / (end - start)}%`;
    set(node, { "aria-valuenow": time, "aria-valuetext": clock(time) });
  };
  show();
  audio.addEventListener("timeupdate", show);
  node.addEventListener("click", (event) => {
    const box = node.getBoundingClientRect();
    playFrom(audio, start + ((end - start) * (event.clientX - box.left)) / box.width);
  });
  node.addEventListener("keydown", (event) => {
    const step = Math.min((end - start) / 20, 10);
    const time = { ArrowLeft: timeOf(audio) - step, ArrowRight: timeOf(audio) + step, Home: start, End: end }[event.key];
    if (event.altKey || event.metaKey) return;
    if (time !== undefined) seek(audio, time);
    else if (event.key !== " " && event.key !== "Enter") return;
    else if (audio.paused) playFrom(audio, audio.ended ? start : timeOf(audio));
    else audio.pause();
    event.preventDefault();
  });
  return set(node, { tabindex: 0, role: "slider", "aria-label": `Position in ${audio.ariaLabel}`, "aria-valuemin": start, "aria-valuemax": end });
}

// The parts of a card.

function sound(caption, [src, picture], { start, end, band }) {
  const audio = player(caption, src, start);
  const image = set(make("img"), { loading: "lazy", alt: `Spectrogram: ${caption}`, src: picture });
  const plot = seekBar(make("div", "plot", image, make("span", "", `${+band.toFixed(1)} kHz`)), audio, start, end);
  return figure("", caption, plot, axis(clock(start), clock(end)), audio);
}

const before = (preview) => sound(`Before (channel ${preview.channel})`, preview.before, preview);
const target = (preview) => (preview.target ? [sound("Target", preview.target, preview)] : []);

// An output's link to its file, and its pilot.
function extras({ link, pilot }, { start, end, seconds }) {
  const isExcerpt = end - start < seconds;
  const note = make("p", "note", isExcerpt ? `The loudest stretch of ${clock(seconds)} is shown. ` : "", set(make("a", "", "Open the output file"), { href: link }));
  if (!pilot.length) return make("div", "", note);
  const steps = pilot.map((value, i) => `${i},${100 - value} ${i + 1},${100 - value}`);
  const curve = shape("polygon", { points: `0,100 ${steps.join(" ")} ${pilot.length},100` });
  const shown = bars(isExcerpt ? [[start, end].map((time) => (time * pilot.length) / seconds)] : []);
  const svg = drawing("Pilot", pilot.length, 100, [curve, ...shown]);
  return make("div", "", figure("pilot", "Pilot: where the talker was taken to speak", svg, axis(clock(0), clock(seconds))), note);
}

function leftOut({ leftOut: spans = [] }, preview) {
  if (!spans.length) return [];
  const audio = Object.assign(player("Left out", spans[0][2], 0), { controls: false, stop: Infinity });
  const note = make("p", "error");
  audio.addEventListener("timeupdate", () => timeOf(audio) >= audio.stop && audio.pause());
  audio.addEventListener("error", () => note.replaceChildren("This span is not in the page, and the recording cannot be played from here."));
  const buttons = spans.map(([start, end, src, offset]) => {
    const button = make("button", "", `${clock(start)} to ${clock(end)}`);
    button.addEventListener("click", () => {
      if (!audio.paused && audio.stop === end) return audio.pause();
      note.replaceChildren();
      playFrom(Object.assign(audio, { src, origin: start - offset, stop: end }), start);
    });
    return button;
  });
  const marks = bars(spans);
  marks.forEach((mark, i) => mark.addEventListener("click", () => buttons[i].click()));
  const lane = drawing("Speech that was left out", preview.seconds, 100, marks);
  const caption = "Left out: speech that is not in the output. Choose a span to hear it on the microphone.";
  return [figure("left-out", caption, lane, axis(clock(0), clock(preview.seconds)), make("div", "spans", ...buttons), audio, note)];
}

function beforeAndAfter(item) {
  const { preview } = item;
  const own = [sound("After", item.after, preview), ...target(preview), sound("Removed", item.removed, preview)];
  return make("div", "pair", before(preview), ...own, extras(item, preview));
}

function messages(item) {
  const scores = data.scores
    .filter(([name]) => Object.hasOwn(item.scores, name))
    .map(([name, heading]) => {
      const [value, text] = item.scores[name];
      return make("span", "", `${heading} `, make("b", "", name === "right_talker" ? (value ? "yes" : "no") : text));
    })
    .concat(direction(item));
  return [
    ...(item.error === null ? [] : [make("p", "error", `${item.state === "missing" ? "Missing" : "Failed"}: ${item.error}`)]),
    ...item.warnings.map((warning) => make("p", "warning", `Warning: ${warning}`)),
    ...(scores.length ? [make("p", "scores", ...scores)] : []),
  ];
}

function sideBySide({ systems, preview }) {
  const column = (system) => {
    const sounds = system.after ? [sound(`After: ${system.name}`, system.after, preview), sound(`Removed: ${system.name}`, system.removed, preview)] : [];
    const rest = system.after ? [make("div", "", ...leftOut(system, preview), extras(system, preview))] : [];
    return make("section", "system", make("div", "", make("h3", "", system.name), ...messages(system)), ...sounds, ...rest);
  };
  const shared = preview ? [make("div", "pair", before(preview), ...target(preview))] : [];
  return [...shared, make("div", "systems", ...systems.map(column))];
}

// A person's lane on the timeline, and their player. It plays the track itself, or else its preview.
function person(item, index, seconds) {
  const { preview } = item;
  const audio = player(item.name, item.link, 0);
  const lane = seekBar(make("div", "lane", drawing(`When ${item.name} speaks`, seconds, 100, bars(item.spans))), audio, 0, seconds);
  const spoken = item.spans.reduce((sum, [start, end]) => sum + end - start, 0);
  const note = make("p", "note", `Speaks for ${clock(Math.round(spoken))}, channel ${preview.channel}`, ...direction(item).flatMap((node) => [", ", node]), ".");
  const fallBack = () => {
    Object.assign(audio, { src: item.after[0], origin: preview.start });
    note.append(` The track cannot be played from here, so this is ${clock(preview.start)} to ${clock(preview.end)} of it.`);
  };
  audio.addEventListener("error", fallBack, { once: true });
  const details = make("details", "", make("summary", "note", "Before and after"));
  details.addEventListener("toggle", () => details.append(beforeAndAfter(item)), { once: true });
  const row = make("div", "row", make("h3", "", item.name), lane);
  const listening = make("section", "person", make("div", "", make("h3", "", item.name), note), audio, ...leftOut(item, preview), details);
  for (const node of [row, listening]) node.style.setProperty("--hue", 250 + 137.5 * index);
  return [row, listening];
}

function meeting(people) {
  const seconds = Math.max(...people.map((item) => item.preview.seconds));
  const nodes = people.map((item, index) => person(item, index, seconds));
  const scale = make("div", "row", make("span"), axis(...[0, 1, 2, 3, 4].map((i) => clock((seconds * i) / 4))));
  const timeline = figure("timeline", "Who speaks when. Click a lane to hear that person from there.", ...nodes.map(([row]) => row), scale);
  return make("div", "meeting", timeline, ...nodes.map(([, listening]) => listening));
}

// A recording has a state if any of its outputs has it.
const has = (item, state) =>
  state === "warned" ? parts(item).some((one) => one.warnings.length) : outputs(item).some((one) => one.state === state);
const stateOf = (item) => ["failed", "missing"].find((state) => has(item, state)) ?? "done";

function card(item) {
  const look = stateOf(item) === "done" && has(item, "warned") ? "warned" : stateOf(item);
  const article = make("article", look, make("h2", "", item.name), ...messages(item));
  if (item.systems.length) article.append(...sideBySide(item));
  else if (item.preview) article.append(...leftOut(item, item.preview), beforeAndAfter(item));
  const people = item.people.filter((one) => one.preview);
  if (people.length) article.append(meeting(people));
  return article;
}

// The list: searching, sorting and paging. The address holds their state, so Back restores it.

const scoreOf = (item, name, system) => outputs(item).find((one) => system === null || one.name === system)?.scores[name]?.[0];
const orders = [];

function select() {
  const words = folded(byId("search").value).split(/\s+/);
  const texts = (item) => folded(parts(item).flatMap((one) => [one.name, one.error, ...one.files, ...one.warnings]).join("\n"));
  const show = byId("show").value;
  const isShown = (item) => show === "all" || (show === "done" ? stateOf(item) === show : has(item, show));
  matches = data.items.filter((item) => isShown(item) && words.every((word) => texts(item).includes(word)));
  const key = orders[byId("order").value];
  const rank = (item) => (Number.isFinite(key(item)) ? key(item) : Infinity); // Files without the score come last.
  if (key) matches.sort((a, b) => rank(a) - rank(b) || 0);
}

function turnTo(wanted) {
  const pages = Math.max(1, Math.ceil(matches.length / PAGE_SIZE));
  const page = Math.min(Math.max(Math.round(wanted) || 1, 1), pages);
  Object.assign(byId("page"), { value: page, max: pages });
  byId("pages").textContent = pages;
  byId("previous").disabled = page === 1;
  byId("next").disabled = page === pages;
  // Browsers limit how many players may exist, and free one only when its source is gone.
  for (const audio of document.querySelectorAll("audio")) {
    URL.revokeObjectURL(audio.src);
    audio.removeAttribute("src");
    audio.load();
  }
  const cards = matches.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(card);
  byId("items").replaceChildren(...(cards.length ? cards : [make("p", "note", "No file matches.")]));
}

function change(page) {
  select();
  turnTo(page);
  history.replaceState(null, "", `#${new URLSearchParams(CONTROLS.map((id) => [id, byId(id).value]))}`);
  window.scrollTo(0, Math.min(window.scrollY, document.querySelector("header").offsetHeight));
}

function restore() {
  const saved = new URLSearchParams(location.hash.slice(1));
  for (const id of CONTROLS) if (saved.has(id)) byId(id).value = saved.get(id);
  select();
  turnTo(byId("page").valueAsNumber);
}

function addOrders(label, key) {
  for (const [word, sign] of [["Lowest", 1], ["Highest", -1]]) {
    byId("order").append(new Option(`${word} ${label} first`, orders.push((item) => sign * key(item)) - 1));
  }
}

// The top of the page.

// A histogram of one score for each system, all on one scale that includes zero.
function histograms([name, heading]) {
  const series = (systems.length ? systems : [null]).map((system) => [system, data.items.map((item) => scoreOf(item, name, system)).filter(Number.isFinite)]);
  const all = series.flatMap(([, values]) => values);
  const [low, high] = [Math.min, Math.max].map((extreme) => all.reduce((a, b) => extreme(a, b), 0));
  if (low === high) return "";
  const place = (value) => (BINS * (value - low)) / (high - low);
  const counts = series.map(([, values]) => {
    const bins = Array(BINS).fill(0);
    for (const value of values) bins[Math.min(Math.floor(place(value)), BINS - 1)]++;
    return bins;
  });
  const most = Math.max(...counts.flat());
  const plots = series.flatMap(([system], i) => {
    const columns = counts[i].map((count, x) => shape("rect", { x: x + 0.05, width: 0.9, y: most - count, height: count }));
    const zero = shape("line", { x1: place(0), x2: place(0), y2: most });
    return [...(system === null ? [] : [make("p", "note", system)]), drawing(`Histogram of ${heading} ${system ?? ""}`, BINS, most, [...columns, zero])];
  });
  const label = (value) => (name.endsWith("_gain") ? `${+value.toPrecision(3)}` : `${+(100 * value).toFixed(1)}%`);
  return figure("", `Histogram: ${heading}`, ...plots, axis(label(low), label(high)));
}

const count = (test) => data.items.filter(test).length;
const states = ["done", "failed", "missing"].map((state) => [count((item) => stateOf(item) === state), state]);
const tally = states.filter(([number, state]) => number || state !== "missing").map((pair) => pair.join(" "));
byId("counts").textContent = `${data.items.length} ${data.items.length === 1 ? "file" : "files"}: ${tally.join(", ")}, ${count((item) => has(item, "warned"))} with warnings.`;
const makers = data.items.flatMap((item) => parts(item).map((one) => one.provenance && `${item.systems.includes(one) ? `${one.name}: made` : "Made"} by ${one.provenance}`));
byId("makers").append(...[...new Set(makers)].filter(Boolean).map((text) => make("p", "note", text)));
data.table.forEach((row, i) => {
  const cells = row.map((cell, column) => set(make(i ? "td" : "th", "", cell), { "data-heading": data.table[0][column] ?? "" }));
  byId("summary").append(make("tr", "", ...cells));
});
byId("summary").parentNode.hidden = !data.table.length;
if (data.items.length > 1) byId("plots").append(...data.scores.filter(([name]) => /_gain$|^lost$|^wer$/.test(name)).map(histograms));
for (const [name, heading] of data.scores) {
  if (!systems.length) addOrders(heading, (item) => scoreOf(item, name, null));
  for (const system of systems) addOrders(`${heading} of ${system}`, (item) => scoreOf(item, name, system));
  for (const system of systems.slice(1)) {
    addOrders(`${heading} of ${system} less ${systems[0]}`, (item) => scoreOf(item, name, system) - scoreOf(item, name, systems[0]));
  }
}
byId("order").hidden = !data.scores.length;
for (const id of ["search", "show", "order"]) byId(id).addEventListener("input", () => change(1));
byId("page").addEventListener("change", () => change(byId("page").valueAsNumber));
byId("previous").addEventListener("click", () => change(byId("page").valueAsNumber - 1));
byId("next").addEventListener("click", () => change(byId("page").valueAsNumber + 1));
// A browser does not scroll to a focused element that is in the window but under the toolbar.
byId("items").addEventListener("focusin", ({ target }) => {
  const covered = document.querySelector("nav").getBoundingClientRect().bottom + 8 - target.getBoundingClientRect().top;
  if (covered > 0 && !target.matches(":active")) window.scrollBy(0, -covered);
});
window.addEventListener("hashchange", restore);
restore();
