// Every name and message is set as text, never as markup.
const [SECONDS, BANK] = [8, 32]; // of the traces, and the channels that are drawn at once
const WORDS = { flat: "flat", quiet: "far too quiet", loud: "far too loud", mains: "swamped by mains", bridged: "bridged", noise: "only noise" };
let [setup, points, latest, choicesShown, isDrawing] = [null, [], {}, "", false];

function make(tag, text = "", properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}
const lines = (id, texts) => $(id).replaceChildren(...texts.map((text) => make("div", text)));
const percent = (share) => `${Math.round(100 * share)}%`;

function arrange() {
  const { channels, places } = setup;
  const side = Math.ceil(Math.sqrt(channels.length));
  $("head").className = places ? "scalp" : "";
  $("head").style.setProperty("--size", `${Math.min(10, (places ? 60 : 80) / side)}cqmin`);
  const electrodes = channels.map((name, k) => {
    const button = make("button", name, { onclick: () => say({ do: "unplug", value: name }) });
    const [x, y] = places ? [(1 + places[k][0]) / 2, (1 - places[k][1]) / 2] : [((k % side) + 0.5) / side, (Math.floor(k / side) + 0.5) / side];
    [button.style.left, button.style.top] = [`${100 * x}%`, `${100 * y}%`];
    return button;
  });
  $("head").replaceChildren(...electrodes);
  const firsts = channels.map((_, k) => k).filter((k) => k % BANK === 0);
  $("bank").replaceChildren(...firsts.map((k) => make("option", `${channels[k]} to ${channels.slice(k, k + BANK).at(-1)}`, { value: k })));
  $("bank").hidden = firsts.length < 2;
  points = [];
}

function drawTraces() {
  const [pen, width, height] = blank($("traces"));
  const first = Number($("bank").value);
  const names = setup.channels.slice(first, first + BANK);
  const em = parseFloat(getComputedStyle(document.body).fontSize);
  const [left, row, most] = [4.2 * em, (height - 1.3 * em) / names.length, SECONDS * setup.rate];
  const span = 2 ** Math.ceil(Math.log2(6 * (latest.scope?.size || 10)));
  $("scale").textContent = `${span} µV between channels`;
  [pen.font, pen.textBaseline] = [`${Math.min(0.9 * em, row)}px system-ui, sans-serif`, "middle"];
  for (let second = 0; second < SECONDS; second++) {
    const x = left + ((width - left) * second) / SECONDS;
    pen.fillStyle = "#e6eaee";
    pen.fillRect(x, 0, 1, height - 1.3 * em);
    pen.fillStyle = "#5a6672";
    pen.fillText(`${second - SECONDS} s`, x, height - 0.6 * em);
  }
  names.forEach((name, k) => {
    const middle = (k + 0.5) * row;
    pen.fillStyle = pen.strokeStyle = latest.faults?.[first + k] ? "#c62222" : "#27506f";
    pen.fillText(name, 0, middle, left - 4);
    pen.beginPath();
    points.forEach((point, t) => {
      const value = Math.max(-1.5, Math.min(1.5, point[first + k] / span));
      pen.lineTo(left + (width - left) * (1 - (points.length - t) / most), middle - row * value);
    });
    pen.stroke();
  });
}

function drawSpectrum({ highest, decibels: [low, median, high] }) {
  const [pen, width, height] = blank($("spectrum"));
  const em = parseFloat(getComputedStyle(document.body).fontSize);
  const top = 10 * Math.ceil(Math.max(...high) / 10);
  const x = (k) => 2.2 * em + ((width - 3.4 * em) * (k + 1)) / median.length;
  const y = (level) => 0.5 * em + (height - 2 * em) * Math.min((top - level) / 50, 1);
  [pen.font, pen.textBaseline, pen.fillStyle] = [`${0.85 * em}px system-ui, sans-serif`, "middle", "#5a6672"];
  for (let level = top; level >= top - 50; level -= 10) pen.fillText(level, 0, y(level));
  pen.textAlign = "center";
  for (let hertz = 0; hertz <= highest; hertz += highest > 80 ? 50 : 10) {
    pen.fillText(hertz || "0 Hz", x((hertz / highest) * median.length - 1), height - 0.5 * em);
  }
  pen.beginPath();
  high.forEach((level, k) => pen.lineTo(x(k), y(level)));
  for (let k = low.length - 1; k >= 0; k--) pen.lineTo(x(k), y(low[k]));
  pen.fillStyle = "#dcebf8";
  pen.fill();
  pen.beginPath();
  median.forEach((level, k) => pen.lineTo(x(k), y(level)));
  [pen.strokeStyle, pen.lineWidth] = ["#27506f", 2];
  pen.stroke();
}

function showElectrodes({ faults = [], scope }) {
  const poor = [];
  [...$("head").children].forEach((button, k) => {
    const [fault, advice] = [faults[k], scope?.advice?.[k]];
    const trouble = WORDS[fault] ?? (fault || advice);
    button.className = fault === "left out" ? "out" : fault ? "broken" : advice ? "poor" : "";
    button.title = `${setup.channels[k]}: ${trouble || "sound"}`;
    if (trouble) poor.push(button.title);
  });
  $("poor").textContent = poor.join("; ") || (faults.length ? "All electrodes are sound." : "");
}

function showDecoder({ verdicts = [], outputs = [], score, hand, trials }) {
  $("trials").textContent = trials ? `trial ${trials[0]}${trials[1] ? ` of ${trials[1]}` : ""}` : "";
  lines("verdicts", verdicts.length ? verdicts.map(([kind, words]) => `Verdict of the ${kind === "continuous" ? "decoder" : kind}: ${words}.`) : ["None is running."]);
  const rows = outputs.flatMap(([name, value, isShare]) => [
    make("span", name),
    isShare ? make("meter", "", { value: value ?? 0 }) : make("span"),
    make("span", value === null ? "–" : isShare ? value.toFixed(2) : value.toPrecision(3)),
  ]);
  $("outputs").replaceChildren(...rows);
  const against = score?.chance ? `Chance is ${percent(score.chance)}, p = ${score.p.toPrecision(2)}.` : "Chance needs a run with --brownian.";
  $("score").textContent = score?.of ? `Right in ${score.right} of ${score.of} (${percent(score.right / score.of)}). ${against}` : "";
  const gained = Number.isInteger(score?.unlearnt) ? `Without learning: ${score.unlearnt} of ${score.of}. ` : "";
  $("learning").textContent = score?.updates ? `${gained}Updates: ${score.updates[0]} kept, ${score.updates[1]} rolled back.` : "";
  const [pen, width, height] = blank($("hand"));
  if (!hand) return;
  pen.translate(width / 2, height / 2);
  pen.scale(Math.min(width, height) / 2, Math.min(width, height) / 2);
  drawHand(pen, hand, "#dde5ec", "#5a6672");
}

function draw() {
  isDrawing = false;
  if (!setup) return;
  drawTraces();
  showElectrodes(latest);
  showDecoder(latest);
  if (latest.scope?.spectrum) drawSpectrum(latest.scope.spectrum);
}

function show(frame) {
  latest = frame;
  if (frame.setup) (setup = frame.setup), arrange();
  if (frame.scope) points = points.concat(frame.scope.points).slice(-SECONDS * setup.rate);
  const { can = [], notes = [], choices = [], simulated = [], gain = [], latency } = frame;
  $("step").textContent = frame.step;
  [$("simulated").hidden, $("simulated").textContent] = [!simulated.length, `SIMULATED ${simulated.join(" and ")}`];
  [$("state").textContent, $("state").className] = [frame.state ?? "", frame.is_stopped ? "stopped" : ""];
  for (const id of ["start", "pause", "reject", "end"]) $(id).disabled = !can.includes(id);
  for (const id of ["switch", "gain", "without"]) $(id).hidden = !can.includes(id);
  $("practice").hidden = !can.includes("unplug");
  $("gains").textContent = `gain ${gain.map((value) => value.toFixed(2)).join(" ")}`;
  [$("alarm").hidden, $("fault").textContent] = [!frame.fault, frame.fault ?? ""];
  $("guide").hidden = !notes.length && !choices.length;
  lines("notes", notes);
  if (choicesShown !== `${frame.question}`) {
    choicesShown = `${frame.question}`;
    const answer = (value) => () => say({ do: "answer", question: frame.question, value });
    $("choices").replaceChildren(...choices.map((value, k) => make("button", value, { className: k ? "" : "main", onclick: answer(value) })));
  }
  document.querySelector("main").className = frame.state ? "" : "idle";
  const delays = latency ? `Latency ${latency[0].toFixed(1)} ms, at worst ${latency[1].toFixed(1)} ms. ` : "";
  $("timing").textContent = frame.state ? `${delays}${frame.lost} samples lost.` : "";
  $("presence").textContent = !frame.state ? "" : `The participant's page is ${frame.sees_participant ? "showing" : "hidden or closed"}.`;
  lines("news", frame.news ?? []);
  // Drawing is kept to ten times a second, so that the page stays quick to a stop.
  if (!isDrawing) (isDrawing = true), setTimeout(() => requestAnimationFrame(draw), 80);
}

const say = connect(show, () => {
  $("state").textContent = latest.can?.length ? "No connection to the program." : "The program has ended.";
  for (const id of ["start", "pause", "reject", "end"]) $(id).disabled = true;
});
for (const id of ["start", "pause", "switch", "reject", "end", "without", "stop"]) {
  $(id).onclick = () => {
    say({ do: id });
    $(id).blur(); // or a later space bar would press it again
  };
}
for (const value of ["up", "down"]) $(value).onclick = () => say({ do: "gain", value });
$("stop").onpointerdown = () => say({ do: "stop" });
addEventListener("keydown", (event) => event.key === "Escape" && say({ do: "stop" }));
