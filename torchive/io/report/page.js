"use strict";
// Users' text enters the page only through textContent and append, never as markup.
const PAGE_SIZE = 20;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const folded = (text) => text.normalize("NFC").toLowerCase();
let matches = [];

function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function clock(seconds) {
  if (seconds < 60) return `${+seconds.toFixed(2)} s`;
  return new Date(1000 * seconds).toISOString().slice(seconds < 3600 ? 14 : 11, 19);
}

const axis = (start, end) => make("div", "axis", make("span", "", clock(start)), make("span", "", clock(end)));
const stateOf = (item) => (item.error !== null ? "failed" : item.warnings.length ? "warned" : "done");

// Starting a player while another of its group plays carries on from the same moment.
function takeOver(audio) {
  const group = (node) => (node.dataset.start ? node : node.closest(".pair, .meeting"));
  for (const other of document.querySelectorAll("audio")) {
    if (other === audio || other.paused) continue;
    if (group(other) === group(audio)) audio.currentTime = other.currentTime;
    other.pause();
  }
}

function playFrom(audio, seconds) {
  for (const other of document.querySelectorAll("audio")) other.pause();
  audio.currentTime = seconds;
  audio.play().catch(() => {}); // The promise is rejected if the player is paused before it starts.
}

function shareAt(node, event) {
  const box = node.getBoundingClientRect();
  return (event.clientX - box.left) / box.width;
}

function player(item, side, caption) {
  const audio = Object.assign(make("audio"), { controls: true, preload: "metadata", src: item.audio[side] });
  audio.setAttribute("aria-label", caption);
  const picture = Object.assign(make("img"), { loading: "lazy", alt: `Spectrogram: ${caption}`, src: item.pictures[side] });
  const cursor = make("div", "cursor");
  const plot = make("div", "plot", picture, make("span", "", "8 kHz"), cursor);
  const length = item.end - item.start;
  audio.addEventListener("timeupdate", () => {
    cursor.style.left = `${Math.min(100, (100 * audio.currentTime) / length)}%`;
  });
  audio.addEventListener("play", () => takeOver(audio));
  plot.addEventListener("click", (event) => playFrom(audio, length * shareAt(plot, event)));
  return make("figure", "", make("figcaption", "", caption), plot, axis(item.start, item.end), audio);
}

function pilot(item, isExcerpt) {
  const count = item.pilot.length;
  const svg = shape("svg", { viewBox: `0 0 ${count} 100`, preserveAspectRatio: "none", role: "img", "aria-label": "Pilot" });
  const steps = item.pilot.map((value, i) => `${i},${100 - value} ${i + 1},${100 - value}`);
  svg.append(shape("polygon", { points: `0,100 ${steps.join(" ")} ${count},100` }));
  if (isExcerpt) {
    const scale = count / item.seconds;
    svg.append(shape("rect", { x: item.start * scale, width: (item.end - item.start) * scale, height: 100 }));
  }
  return make("figure", "pilot", make("figcaption", "", "Pilot: where the talker was taken to speak"), svg, axis(0, item.seconds));
}

function comparison(item) {
  const isExcerpt = item.end - item.start < item.seconds;
  const link = Object.assign(make("a", "", "Open the output file"), { href: item.link });
  const note = make("p", "note", isExcerpt ? `The loudest stretch of ${clock(item.seconds)} is shown. ` : "", link);
  const pair = make("div", "pair", player(item, 0, `Before (channel ${item.channel})`), player(item, 1, "After"), note);
  if (item.pilot.length) pair.append(pilot(item, isExcerpt));
  return pair;
}

// A person's lane on the timeline, and their player. It plays the track itself, or else its preview.
function person(item, index, seconds) {
  const audio = Object.assign(make("audio"), { controls: true, preload: "metadata", src: item.link });
  audio.setAttribute("aria-label", item.name);
  const svg = shape("svg", { viewBox: `0 0 ${seconds} 1`, preserveAspectRatio: "none", role: "img", "aria-label": `When ${item.name} speaks` });
  for (const [start, end] of item.spans) svg.append(shape("rect", { x: start, width: end - start, height: 1 }));
  const cursor = make("div", "cursor");
  const lane = make("div", "lane", svg, cursor);
  const spoken = item.spans.reduce((sum, [start, end]) => sum + end - start, 0);
  const note = make("p", "note", `Speaks for ${clock(Math.round(spoken))}. Channel ${item.channel}.`);
  const origin = () => Number(audio.dataset.start ?? 0);
  lane.addEventListener("click", (event) => playFrom(audio, Math.max(0, seconds * shareAt(lane, event) - origin())));
  audio.addEventListener("play", () => takeOver(audio));
  audio.addEventListener("timeupdate", () => {
    cursor.style.left = `${Math.min(100, (100 * (origin() + audio.currentTime)) / seconds)}%`;
  });
  audio.addEventListener("error", () => {
    if (audio.dataset.start || !audio.hasAttribute("src")) return;
    audio.dataset.start = item.start;
    audio.src = item.audio[1];
    note.append(` The track cannot be played from here, so this is ${clock(item.start)} to ${clock(item.end)} of it.`);
  });
  const details = make("details", "", make("summary", "note", "Before and after"));
  details.addEventListener("toggle", () => details.append(comparison(item)), { once: true });
  const row = make("div", "row", make("h3", "", item.name), lane);
  const listening = make("section", "person", make("div", "", make("h3", "", item.name), note), audio, details);
  for (const node of [row, listening]) node.style.setProperty("--hue", 250 + 137.5 * index);
  return [row, listening];
}

function meeting(people) {
  const seconds = Math.max(...people.map((item) => item.seconds));
  const parts = people.map((item, index) => person(item, index, seconds));
  const ticks = [0, 1, 2, 3, 4].map((i) => make("span", "", clock((seconds * i) / 4)));
  const scale = make("div", "row", make("span"), make("div", "axis", ...ticks));
  const caption = make("figcaption", "", "Who speaks when. Click a lane to hear that person from there.");
  const timeline = make("figure", "timeline", caption, ...parts.map(([row]) => row), scale);
  return make("div", "meeting", timeline, ...parts.map(([, listening]) => listening));
}

function card(item) {
  const article = make("article", stateOf(item), make("h2", "", item.name));
  if (item.error !== null) article.append(make("p", "error", `Failed: ${item.error}`));
  for (const warning of item.warnings) article.append(make("p", "warning", `Warning: ${warning}`));
  const scores = data.scores
    .filter(([name]) => Object.hasOwn(item.scores, name))
    .map(([name, heading]) => {
      const [value, text] = item.scores[name];
      return make("span", "", `${heading} `, make("b", "", name === "right_talker" ? (value ? "yes" : "no") : text));
    });
  if (scores.length) article.append(make("p", "scores", ...scores));
  if (item.audio) article.append(comparison(item));
  const people = (item.people ?? []).filter((one) => one.audio);
  if (people.length) article.append(meeting(people));
  return article;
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
    audio.removeAttribute("src");
    audio.load();
  }
  const cards = matches.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(card);
  byId("items").replaceChildren(...(cards.length ? cards : [make("p", "note", "No file matches.")]));
  window.scrollTo(0, Math.min(window.scrollY, document.querySelector("header").offsetHeight));
}

function select() {
  const query = folded(byId("search").value.trim());
  const wanted = {
    all: () => true,
    failed: (item) => item.error !== null,
    warned: (item) => item.warnings.length > 0,
    done: (item) => item.error === null,
  }[byId("show").value];
  const texts = (item) => [item.name, item.error, ...item.warnings, ...(item.people ?? []).map((one) => one.name)];
  matches = data.items.filter((item) => wanted(item) && folded(texts(item).join("\n")).includes(query));
  if (byId("order").value) {
    const [name, sign] = JSON.parse(byId("order").value);
    const rank = (item) => (item.error !== null ? -Infinity : name in item.scores ? sign * item.scores[name][0] : Infinity);
    matches.sort((a, b) => rank(a) - rank(b) || 0);
  }
  turnTo(1);
}

const total = data.items.length;
const failed = data.items.filter((item) => item.error !== null).length;
const warned = data.items.filter((item) => item.warnings.length).length;
const notDone = data.table.length ? "failed or missing" : "failed";
byId("counts").textContent =
  `${total} ${total === 1 ? "file" : "files"}: ${total - failed} done, ${failed} ${notDone}, ${warned} with warnings.`;
data.table.forEach((row, i) => byId("summary").append(make("tr", "", ...row.map((cell) => make(i ? "td" : "th", "", cell)))));
for (const [name, heading] of data.scores) {
  byId("order").append(
    new Option(`Lowest ${heading} first`, JSON.stringify([name, 1])),
    new Option(`Highest ${heading} first`, JSON.stringify([name, -1])),
  );
}
byId("order").hidden = !data.scores.length;
for (const id of ["search", "show", "order"]) byId(id).addEventListener("input", select);
byId("page").addEventListener("change", () => turnTo(byId("page").valueAsNumber));
byId("previous").addEventListener("click", () => turnTo(byId("page").valueAsNumber - 1));
byId("next").addEventListener("click", () => turnTo(byId("page").valueAsNumber + 1));
select();
