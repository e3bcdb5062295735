"use strict";
const $ = (id) => document.getElementById(id);

// Each frame is answered once it has been shown, so the server knows that the page is alive and keeping up.
function connect(show, lost) {
  let socket;
  const say = (message) => socket.readyState === WebSocket.OPEN && socket.send(JSON.stringify(message));
  const answer = () => say({ is_visible: document.visibilityState === "visible" });
  const open = () => {
    socket = new WebSocket(`ws://${location.host}${location.pathname}${location.search}`);
    socket.onmessage = (event) => {
      show(JSON.parse(event.data));
      answer();
    };
    socket.onclose = () => {
      lost();
      setTimeout(open, 1000);
    };
  };
  document.addEventListener("visibilitychange", answer);
  open();
  return say;
}

// Returns a canvas's context, cleared, in the page's pixels and as sharp as the display allows.
function blank(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  [canvas.width, canvas.height] = [width * ratio, height * ratio];
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.lineCap = pen.lineJoin = "round";
  return [pen, width, height];
}

// A right hand, palm to the viewer, about the origin and of radius one.
// `motors` are the thumb's rotation, the thumb, index, middle, and ring with little finger: 0 is open, 255 closed.
function drawHand(pen, motors, skin, line) {
  const [rotation, thumb, index, middle, outer] = motors.map((position) => position / 255);
  const limb = (from, to, width) => {
    for (const [colour, size] of [[line, width + 0.022], [skin, width]]) {
      [pen.strokeStyle, pen.lineWidth] = [colour, size];
      pen.beginPath();
      pen.moveTo(...from);
      pen.lineTo(to[0], to[1] + 1e-4);
      pen.stroke();
    }
  };
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [skin, line, 0.011];
  for (const shape of [[-0.24, 0.4, 0.48, 0.5, 0.08], [-0.37, -0.2, 0.74, 0.8, [0.1, 0.1, 0.28, 0.28]]]) {
    pen.beginPath();
    pen.roundRect(...shape);
    pen.fill();
    pen.stroke();
  }
  // A finger curls towards the viewer, so each joint shortens it until its tip comes back over the palm.
  for (const [x, length, flexion] of [[-0.28, 0.54, outer], [-0.095, 0.68, outer], [0.095, 0.74, middle], [0.28, 0.66, index]]) {
    let [at, angle] = [[x, -0.17], 0];
    for (const [share, bend] of [[0.44, 1.0], [0.32, 1.3], [0.24, 0.7]]) {
      angle += bend * flexion;
      const rise = share * length * Math.cos(angle);
      const next = [at[0] + 0.6 * x * (1 - flexion) * rise, at[1] - rise];
      limb(at, next, 0.15);
      at = next;
    }
  }
  let [at, angle] = [[0.27, 0.36], 0.95 - 1.15 * rotation];
  for (const [length, width] of [[0.25, 0.2], [0.2, 0.17], [0.16, 0.16]]) {
    const next = [at[0] + length * Math.sin(angle), at[1] - length * Math.cos(angle)];
    limb(at, next, width);
    [at, angle] = [next, angle - 0.6 * thumb];
  }
}
