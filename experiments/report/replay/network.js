// The grid as a network that zooms and pans.

const VOLTAGE_COLOURS = ["#2146A8", "#4E9BD6", "#59A86B", "#E9A23B", "#D9541E"];
const LABEL_SIDES = [[1, -1], [-1, -1], [1, 1], [-1, 1], [1, 0], [-1, 0], [0, -1], [0, 1]];
const LEAST_LABELLED = 17;  // pixels that a usual line must have for buses to be named
const BAND_TOLERANCE = 0.001;

class Network {
  constructor(root, onMove) {
    this.canvas = root.querySelector(".grid");
    this.tip = root.querySelector(".tip");
    this.key = root.querySelector(".key");
    this.view = {zoom: 1, x: 0, y: 0};
    this.onMove = onMove;
    this.listen(root);
  }

  listen(root) {
    const canvas = this.canvas, pointers = new Map();
    for (const button of root.querySelectorAll("[data-zoom]")) {
      button.onclick = () => this.zoom(Number(button.dataset.zoom), canvas.clientWidth / 2, canvas.clientHeight / 2);
    }
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(event.deltaY < 0 ? 1.2 : 1 / 1.2, event.offsetX, event.offsetY);
    }, {passive: false});
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
      this.describe(event.offsetX, event.offsetY);
    };
    canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
    canvas.onpointerleave = (event) => { this.tip.hidden ||= event.pointerType === "mouse"; };
    canvas.onpointermove = ({pointerId, offsetX: x, offsetY: y}) => {
      const from = pointers.get(pointerId), other = [...pointers].find(([id]) => id !== pointerId)?.[1];
      if (!from) return this.describe(x, y);
      pointers.set(pointerId, [x, y]);
      const reach = ([east, south]) => Math.hypot(east - other[0], south - other[1]) + 1;
      if (other) return this.zoom(reach([x, y]) / reach(from), ...other);
      this.view.x += x - from[0];
      this.view.y += y - from[1];
      this.onMove(this.view);
    };
  }

  // About a point of the canvas. A factor of 0 fits the whole grid.
  zoom(factor, x, y) {
    const view = this.view, zoom = Math.min(Math.max(view.zoom * factor, 0.5), 400), change = zoom / view.zoom;
    const east = x - this.canvas.clientWidth / 2, south = y - this.canvas.clientHeight / 2;
    const moved = {zoom, x: east + (view.x - east) * change, y: south + (view.y - south) * change};
    this.onMove(Object.assign(view, factor ? moved : {zoom: 1, x: 0, y: 0}));
  }

  // Sets `spots`, and returns how many pixels a usual line has.
  project(places, width, height) {
    const [[west, east], [south, north]] = [0, 1].map((axis) => places.reduce(
      ([low, high], place) => [Math.min(low, place[axis]), Math.max(high, place[axis])], [Infinity, -Infinity]));
    const fitting = Math.min((width - 70) / (east - west + 0.01), (height - 70) / (north - south + 0.01), 150);
    const scale = fitting * this.view.zoom;
    this.spots = places.map(([x, y]) => [
      width / 2 + this.view.x + scale * (x - (west + east) / 2),
      height / 2 + this.view.y - scale * (y - (south + north) / 2),
    ]);
    return scale;
  }

  busColour(bus) {
    const {plan, tracks} = this.timeline, pu = tracks.voltage[bus] / 1000;
    if (!tracks.island[bus]) return DEAD;
    if (!this.byVoltage) return islandColour(tracks.island[bus] - 1);
    if (!pu) return INK;
    if (this.isOutside(bus)) return LIMIT;
    const share = (pu - plan.band[0]) / (plan.band[1] - plan.band[0]);
    return VOLTAGE_COLOURS[Math.min(Math.max(Math.floor(5 * share), 0), 4)];
  }

  isOutside(bus) {
    const {plan, tracks, last} = this.timeline, pu = tracks.voltage[bus] / 1000;
    const past = pu && Math.max(plan.band[0] - pu, pu - plan.band[1]);
    return past > BAND_TOLERANCE / 2 && last?.broken.length > 0;
  }

  draw(timeline, byVoltage) {
    Object.assign(this, {timeline, byVoltage: byVoltage && Boolean(timeline.plan.band)});
    const [context, width, height] = freshContext(this.canvas), {plan} = timeline;
    const scale = this.project(plan.places, width, height), size = Math.min(Math.max(scale / 9, 1.1), 7);
    const colours = plan.buses.map((_, bus) => this.busColour(bus));
    this.drawLines(context, colours, size);
    this.drawBuses(context, colours, size);
    if (scale > LEAST_LABELLED) this.drawLabels(context, width, height, size, scale > 75);
    this.drawKey();
    this.tip.hidden = true;
  }

  drawLines(context, colours, size) {
    const {plan, tracks, step, last} = this.timeline, closed = [];
    plan.lines.forEach(([one, other, inService], line) => {
      const ends = [this.spots[one], this.spots[other]];
      if (tracks.closedAt[line] === step && step) stroke(context, ends, FRESH, 5 + size);
      if (last?.overloaded && last.loaded[0] === line) stroke(context, ends, LIMIT, 4 + size);
      if (tracks.closedAt[line]) closed.push([one, other]);
      else stroke(context, ends, DEAD, size / 5 + 0.4, inService ? [] : [2, 5]);
    });
    for (const [one, other] of closed) {
      const middle = [0, 1].map((axis) => (this.spots[one][axis] + this.spots[other][axis]) / 2);
      for (const bus of [one, other]) stroke(context, [this.spots[bus], middle], colours[bus], size / 3 + 0.5);
    }
  }

  drawBuses(context, colours, size) {
    const {plan, tracks, last} = this.timeline, phaseAt = new Map();
    const disc = (bus, radius, fill, edge, share = 1) => {
      context.beginPath();
      if (share < 1) context.moveTo(...this.spots[bus]);
      context.arc(...this.spots[bus], radius, -Math.PI / 2, (2 * share - 0.5) * Math.PI);
      Object.assign(context, {fillStyle: fill, strokeStyle: edge, lineWidth: size / 4 + 0.4});
      if (fill) context.fill();
      if (edge) context.stroke();
    };
    for (const bus of last?.pickedAt ?? []) disc(bus, 1.6 * size + 4, FRESH);
    for (const bus of last?.darkened ?? []) disc(bus, 1.6 * size + 4, "#33333355");
    for (const bus of new Set(last?.shedAt)) disc(bus, 1.6 * size + 4, `${EVENT}55`);
    for (const unit of last?.lost ?? []) disc(plan.units[unit][1], 2.2 * size + 5, null, EVENT);
    plan.units.forEach(([, bus], unit) => {
      const phase = tracks.phase[unit], other = phaseAt.get(bus);
      if (!other || other === 3) phaseAt.set(bus, phase || other || 0);  // a unit that is starting shows first
    });
    for (const [bus, phase] of phaseAt) disc(bus, 1.8 * size, "#FFF", PHASES[phase][1]);
    plan.batteries.forEach(([, bus], battery) => {
      const [x, y] = this.spots[bus], half = 1.5 * size + 1;
      Object.assign(context, {strokeStyle: tracks.connected[battery] ? INK : PHASES[0][1], lineWidth: 1.2});
      context.strokeRect(x - half, y - half, 2 * half, 2 * half);
    });
    plan.loadMw.forEach((mw, bus) => {
      if (plan.band && this.isOutside(bus)) disc(bus, 2 * size + 3, `${LIMIT}44`, LIMIT);
      if (!mw) return disc(bus, 0.6 * size, colours[bus]);
      disc(bus, size, "#FFF", colours[bus]);
      if (tracks.served[bus]) disc(bus, size, colours[bus], null, Math.min(tracks.served[bus] / 100 / mw, 1));
    });
  }

  // Each goes to the first side of its bus where it covers nothing, and is left out if there is none.
  drawLabels(context, width, height, size, detailed) {
    const {plan, tracks} = this.timeline, gap = size + 2, sources = new Map();
    for (const [name, bus] of plan.units.concat(plan.batteries)) sources.set(bus, [...sources.get(bus) ?? [], name]);
    const inView = [...this.spots.entries()].filter(([, [x, y]]) => x > 0 && y > 0 && x < width && y < height);
    const reach = (bus) => (sources.has(bus) ? 1.8 * size + 1 : gap);
    const taken = inView.map(([bus, [x, y]]) => [x - reach(bus), y - reach(bus), 2 * reach(bus), 2 * reach(bus)]);
    const isFree = ([x, y, w, h]) => x > 0 && y > 0 && x + w < width && y + h < height
      && taken.every(([left, top, wide, tall]) => x >= left + wide || left >= x + w || y >= top + tall || top >= y + h);
    Object.assign(context, {textBaseline: "top", strokeStyle: "#FFF", lineWidth: 3});
    for (const [bus, [x, y]] of inView) {
      const words = [plan.buses[bus], ...(detailed && plan.titles[bus] ? [plan.titles[bus]] : []), ...(detailed ? sources.get(bus) ?? [] : []).slice(0, 2)];
      if (detailed && this.byVoltage && tracks.voltage[bus]) words.push((tracks.voltage[bus] / 1000).toFixed(3));
      const text = words.map((word) => word.slice(0, 20)).join(" · "), w = context.measureText(text).width, h = 11;
      const away = reach(bus) + 1;
      const box = LABEL_SIDES.map(([east, south]) => [
        x + east * (away + w / 2) - w / 2, y + south * (away * (east ? 0.5 : 1) + h / 2) - h / 2, w, h,
      ]).find(isFree);
      if (!box) continue;
      taken.push(box);
      context.fillStyle = tracks.island[bus] ? INK : "#767676";
      context.strokeText(text, box[0], box[1]);
      context.fillText(text, box[0], box[1]);
    }
  }

  drawKey() {
    const {plan, tracks} = this.timeline, edge = (at) => (plan.band[0] + at * (plan.band[1] - plan.band[0]) / 5).toFixed(2);
    const islands = [...new Set(tracks.island)].filter(Boolean).sort((one, other) => one - other).slice(0, 16);
    const colours = this.byVoltage
      ? [...VOLTAGE_COLOURS.map((colour, at) => [`● ${edge(at)} to ${edge(at + 1)}`, colour]), ["● outside", LIMIT]]
      : islands.map((island) => [`● island ${plan.islands[island - 1]}`, islandColour(island - 1)]);
    const marks = [["● dead", DEAD], ["● this step", FRESH], ["◕ load served", INK], ...PHASES.map(
      ([name, colour]) => [`◯ unit ${name}`, colour]), ...(plan.batteries.length ? [["□ battery", INK]] : [])];
    if (plan.steps.some(({events}) => events)) marks.push(["◯ trip or failed start", EVENT], ["● shed", `${EVENT}88`], ["● gone dark", "#777"]);
    this.key.replaceChildren(...[...colours, ...marks].map(([text, colour]) => element("span", text, "", {"--colour": colour})));
  }

  describe(x, y) {
    const {plan, tracks} = this.timeline, distances = this.spots.map((spot) => Math.hypot(spot[0] - x, spot[1] - y));
    const bus = distances.reduce((best, distance, at) => (distance < distances[best] ? at : best), 0);
    const lines = [`Bus ${plan.buses[bus]}, ${tracks.island[bus] ? `island ${plan.islands[tracks.island[bus] - 1]}` : "dead"}`];
    if (plan.titles[bus]) lines.push(plan.titles[bus]);
    if (tracks.voltage[bus]) lines.push(`${(tracks.voltage[bus] / 1000).toFixed(3)} pu`);
    if (plan.loadMw[bus]) lines.push(`${(tracks.served[bus] / 100).toFixed(1)} of ${plan.loadMw[bus].toFixed(1)} MW served`);
    plan.units.forEach(([name, at], unit) => {
      if (at === bus) lines.push(`${name}: ${PHASES[tracks.phase[unit]][0]}${tracks.held[unit] ? ", held" : ""}, ${(tracks.output[unit] / 100).toFixed(1)} MW`);
    });
    Object.assign(this.tip, {textContent: lines.join("\n"), hidden: distances[bus] > 16});
  }
}
