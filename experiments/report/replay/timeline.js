// A plan's state at any step, and what all drawings share.

const ISLAND_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#8C564B", "#7F3FBF", "#56B4E9", "#6B8E23"];
const PHASES = [["offline", "#9A9A9A"], ["cranking", "#E69F00"], ["ramping", "#56B4E9"], ["online", "#009E73"]];
const DEAD = "#CFCFCF", INK = "#1C1C1C", LIMIT = "#B00020", FRESH = "#FFD84D", EVENT = "#6A1B9A";

const islandColour = (island) => ISLAND_COLOURS[island % ISLAND_COLOURS.length];
const signed = (value, digits) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);

async function unpackPlans(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// `tracks` are views of one vector, to which each step adds its changes.
class Timeline {
  constructor(plan) {
    this.plan = plan;
    this.step = 0;
    this.values = Float64Array.from(Object.values(plan.first).flat());
    this.tracks = {};
    let at = 0;
    for (const [name, track] of Object.entries(plan.first)) {
      this.tracks[name] = this.values.subarray(at, at += track.length);
    }
  }

  get last() {
    return this.plan.steps[this.step - 1];
  }

  seek(minute) {
    const step = Math.min(Math.floor(minute / this.plan.stepMinutes + 1e-6), this.plan.steps.length);
    while (this.step < step) this.add(this.plan.steps[this.step++], 1);
    while (this.step > step) this.add(this.plan.steps[--this.step], -1);
  }

  add({gaps, changes}, sign) {
    let at = 0;
    gaps.forEach((gap, index) => { this.values[at += gap] += sign * changes[index]; });
  }
}

// A cleared context in CSS pixels, with the canvas's width and height.
function freshContext(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, context = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  context.scale(devicePixelRatio, devicePixelRatio);
  context.font = "11px system-ui, sans-serif";
  return [context, width, height];
}

function stroke(context, points, colour, width, dashes = []) {
  context.beginPath();
  for (const [x, y] of points) context.lineTo(x, y);
  Object.assign(context, {strokeStyle: colour, lineWidth: width, lineCap: "round", lineJoin: "round"});
  context.setLineDash(dashes);
  context.stroke();
  context.setLineDash([]);
}

// Names reach the page only through here and `fillText`, so they stay text.
function element(tag, text, className = "", properties = {}) {
  const made = Object.assign(document.createElement(tag), {textContent: text, className});
  for (const [name, value] of Object.entries(properties)) made.style.setProperty(name, value);
  return made;
}
