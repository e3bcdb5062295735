// Everything is drawn about the centre and alike on all sides, so that nothing pulls a glance.
const DISC = 0.3; // its radius, where the hand's is one
const OUTCOMES = { right: ["#6fbf8f", 880], wrong: ["#d9a05b", 330], unsure: ["#8b949c", 440] };
let [latest, stamped, cueBefore, outcomesBefore] = [{}, null, null, 0];
let [audio, isSoundOn] = [null, true];
const inks = new Map();

function beep(hertz) {
  if (!isSoundOn || !audio) return;
  const [tone, volume] = [new OscillatorNode(audio, { frequency: hertz }), new GainNode(audio, { gain: 0 })];
  volume.gain.linearRampToValueAtTime(0.08, audio.currentTime + 0.02);
  volume.gain.linearRampToValueAtTime(0, audio.currentTime + 0.18);
  tone.connect(volume).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.2);
}

// Breaks a text at spaces into lines of about `most` letters.
function wrapped(text, most) {
  return text.split(" ").reduce((lines, word) => {
    const joined = `${lines.at(-1)} ${word}`;
    return lines.length && joined.length <= most ? [...lines.slice(0, -1), joined] : [...lines, word];
  }, []);
}

// Writes a cue so that it spans `width` whatever its length, unless it would grow taller than that allows.
function writeWord(pen, word, width) {
  const lines = wrapped(word, 13);
  pen.font = "600 100px system-ui, sans-serif";
  const natural = Math.max(...lines.map((line) => pen.measureText(line).width), 200);
  pen.save();
  pen.scale(width / natural, Math.min((1.5 * width) / natural, width / 330, width / 190 / lines.length));
  [pen.textAlign, pen.textBaseline] = ["center", "middle"];
  lines.forEach((line, k) => pen.fillText(line, 0, 105 * (k - (lines.length - 1) / 2)));
  pen.restore();
}

function inkOf(word) {
  if (!inks.has(word)) {
    const pen = new OffscreenCanvas(300, 300).getContext("2d");
    pen.translate(150, 150);
    writeWord(pen, word, 280);
    inks.set(word, pen.getImageData(0, 0, 300, 300).data.reduce((sum, value) => sum + value, 1));
  }
  return inks.get(word);
}

function draw() {
  const { status, cue, hand, evidence, outcome, wording, classes } = latest;
  if (!wording) return;
  const wordFor = (name) => (Object.hasOwn(wording.cues, name) ? wording.cues[name] : name);
  const [pen, width, height] = blank($("stage"));
  const unit = 0.44 * Math.min(width, height);
  const circle = (radius, share = 1) => {
    pen.beginPath();
    pen.arc(0, 0, radius * unit, 0, 2 * Math.PI * share);
  };
  const write = (text, size, y) => {
    [pen.font, pen.textAlign, pen.textBaseline, pen.fillStyle] = [`${size * unit}px system-ui, sans-serif`, "center", "middle", "#b9c1c8"];
    const lines = wrapped(`${text}`, status ? 40 : 14);
    const most = status ? 0.9 * width : 1.7 * DISC * unit;
    lines.forEach((line, k) => pen.fillText(line, 0, unit * (y + 1.2 * size * (k - (lines.length - 1) / 2)), most));
  };
  pen.translate(width / 2, height / 2);
  $("said").textContent = status ? wording[status] : cue ? wordFor(cue) : outcome ? wording[outcome] : "";
  if (status) {
    write(wording[status], 0.13, 0);
    if (latest.seconds) write(latest.seconds, 0.1, 0.4);
    return;
  }
  if (hand) {
    pen.save();
    pen.scale(unit, unit);
    pen.translate(0, -0.1);
    drawHand(pen, hand, "#3d454c", "#5c666f");
    pen.restore();
  }
  pen.fillStyle = "#23272bd0";
  circle(DISC);
  pen.fill();
  // The ring thickens as the evidence gathers.
  [pen.strokeStyle, pen.lineWidth] = [outcome ? OUTCOMES[outcome][0] : "#6f8fae", unit * (0.006 + 0.05 * (outcome ? 1 : evidence || 0))];
  pen.stroke();
  if (cue) {
    // Words with more ink are dimmed, so that every cue gives the same light.
    const least = Math.min(...[cue, ...classes].map((name) => inkOf(wordFor(name))));
    pen.fillStyle = `rgb(225 230 235 / ${(least / inkOf(wordFor(cue))) ** (1 / 1.5)})`;
    writeWord(pen, wordFor(cue), 1.65 * DISC * unit);
  } else if (outcome) {
    write(wording[outcome], 0.08, 0);
  } else {
    pen.fillStyle = "#b9c1c8";
    circle(0.018);
    pen.fill();
  }
}

function show(frame) {
  latest = frame;
  const { wording } = frame;
  document.body.classList.toggle("running", !frame.status);
  [$("simulated").hidden, $("simulated").textContent] = [!frame.simulated, wording.simulated];
  $("full").textContent = wording.full_screen;
  $("sound").textContent = isSoundOn && audio ? wording.sound_on : wording.sound_off;
  if (frame.cue && frame.cue !== cueBefore) beep(660);
  if (frame.outcome && frame.n_outcomes !== outcomesBefore) beep(OUTCOMES[frame.outcome][1]);
  [cueBefore, outcomesBefore] = [frame.cue, frame.n_outcomes ?? outcomesBefore];
  draw();
  if (!frame.to_stamp) stamped = null;
  else if (frame.to_stamp !== stamped) {
    const drawn = (stamped = frame.to_stamp);
    // What is painted in one frame is on the display when the next begins. A hidden page has no frames.
    requestAnimationFrame(() => requestAnimationFrame((at) => say({ drawn, ago: (performance.now() - at) / 1000 })));
  }
}

const say = connect(show, () => latest.wording && latest.status !== "done" && show({ wording: latest.wording, status: "lost" }));
// A browser gives a page sound only after a click.
$("full").onclick = () => {
  audio ??= new AudioContext();
  document.documentElement.requestFullscreen();
};
$("sound").onclick = () => {
  isSoundOn = !audio || !isSoundOn;
  audio ??= new AudioContext();
};
addEventListener("resize", draw);
