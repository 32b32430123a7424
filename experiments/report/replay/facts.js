// What stands beside the network: the verdict, switching, frequency, units and batteries.

const VERBS = {line: "Close", storage: "Connect", generator: "Start", load: "Pick up"};
const MOST_BARS = 60;

function showVerdict(root, {plan, tracks, step, last}) {
  const whole = plan.loadMw.reduce((sum, mw) => sum + mw, 0), levels = tracks.voltage.filter(Boolean).sort();
  const verdict = last?.verdict ?? "Black start";
  const reached = Object.entries(plan.milestones).filter(([, minute]) => minute !== null && minute <= step * plan.stepMinutes + 1e-6);
  const lines = [
    `Step ${step}: ${verdict}${step === plan.steps.length ? `. The plan ends ${plan.end}` : ""}`,
    ...(last?.broken ?? []).map((reason) => `${reason[0].toUpperCase()}${reason.slice(1)}.`),
    ...(last?.events ?? []).map((words) => `Then ${words}.`),
    ...Object.entries(last?.restarts ?? {}).map(([name, at]) => `${name} is live again at ${at * plan.stepMinutes} min`),
    `${(last?.served ?? 0).toFixed(1)} of ${whole.toFixed(1)} MW served`
      + (levels.length ? `; ${(levels[0] / 1000).toFixed(3)} to ${(levels.at(-1) / 1000).toFixed(3)} pu` : ""),
    ...(reached.length ? [`Milestones: ${reached.map(([percent, minute]) => `${percent}% at ${minute} min`).join(", ")}`] : []),
    ...(last?.loaded && !last.overloaded ? [`Most loaded: ${last.loaded[1]}`] : []),
  ];
  root.classList.toggle("insecure", Boolean(last?.broken.length));
  root.classList.toggle("dark", ["BLACKOUT", "PARTIAL BLACKOUT", "dark"].includes(verdict));
  root.classList.toggle("eventful", Boolean(last?.events));
  root.querySelector(".verdict").textContent = lines.join("\n");
}

function showSwitching(root, {plan, tracks, step, last}) {
  const done = Object.keys(VERBS).filter((part) => last?.done[part]).map((part) => `${VERBS[part]} ${last.done[part].join(", ")}`);
  const taps = (last?.tapped ?? []).map((tap) => `Tap ${plan.taps[tap]} to ${(tracks.tap[tap] / 1e4).toFixed(4)}`);
  const arrived = (last?.arrived ?? []).map((name) => `${name} comes live`);
  const all = [...done, ...taps, ...arrived, ...(last?.refused ?? []).map((reason) => `Not done, ${reason}`)];
  root.querySelector(".switching").replaceChildren(...(all.length ? all : ["None"]).map((text) => element("li", text)));
  const exposure = (last?.exposure ?? []).map(([words, fatal]) => element("li", words, fatal ? "fatal" : ""));
  root.querySelector(".exposure").replaceChildren(...(exposure.length ? exposure : [element("li", "–")]));
  // On a large grid only some steps are explained.
  const at = plan.steps.findLastIndex((own, index) => own.waiting && index < step);
  const pending = plan.steps.slice(step).some((own) => own.done.load || own.done.generator);
  const earlier = at >= 0 && pending ? `At step ${at + 1}: ${plan.steps[at].waiting}` : "";
  root.querySelector(".waiting").textContent = last?.waiting || earlier || (step && !pending ? "No further pick-up" : "");
}

function drawTrace(canvas, {plan, last}) {
  const [context, width, height] = freshContext(canvas), [nadirLimit, zenithLimit] = plan.limits;
  const trip = (last?.tripTrace ?? []).map((millihertz) => millihertz / 1000);
  const low = 1.12 * Math.min(nadirLimit, last?.nadir ?? 0, ...trip);
  const high = 1.12 * Math.max(zenithLimit ?? -nadirLimit / 3, last?.zenith ?? 0, ...trip);
  const left = 50, y = (hz) => 4 + (height - 22) * (high - hz) / (high - low);
  Object.assign(context, {textBaseline: "middle", fillStyle: "#555"});
  for (const hz of [0, nadirLimit, zenithLimit].filter((level) => level !== null)) {
    stroke(context, [[left, y(hz)], [width, y(hz)]], hz ? LIMIT : DEAD, 1, hz ? [4, 4] : []);
    if (!hz || Math.abs(y(hz) - y(0)) > 11) context.fillText(`${hz ? signed(hz, 1) : 0} Hz`, 0, y(hz));
  }
  for (const [island, changes] of last?.traces ?? []) {
    let millihertz = 0;
    const points = changes.map((change, at) => [left + (width - left) * at / (changes.length - 1), y((millihertz += change) / 1000)]);
    stroke(context, points, islandColour(island), 1.6);
  }
  if (trip.length) stroke(context, trip.map((hz, at) => [left + (width - left) * at / (trip.length - 1), y(hz)]), EVENT, 1.6);
  context.textAlign = "right";
  context.fillText(`${Math.round(60 * plan.stepMinutes)} s`, width, height - 7);
}

function frequencyWords({tracks, last}) {
  if (last ? last.dark : !tracks.island.some(Boolean)) return "None, as nothing is live";
  const lost = last?.verdict.includes("BLACKOUT"), tripped = last?.tripTrace?.length > 0, clauses = [];
  if (last?.nadir || last?.zenith) clauses.push(`Nadir ${signed(last.nadir, 3)} Hz${last.traces ? "" : ", not traced"}`);
  else if (!lost && !tripped) clauses.push("At rest");
  if (tripped) clauses.push("The trip is in purple");
  if (lost) clauses.push("The frequency is then lost");
  return clauses.join(". ");
}

function bar(name, share, colour, figure) {
  return [element("span", name), element("span", "", "bar", {"--share": `${100 * share}%`, "--colour": colour}), element("span", figure)];
}

function showUnits(root, {plan, tracks}) {
  const started = [...plan.units.keys()].filter((unit) => tracks.phase[unit]);
  if (started.length > MOST_BARS) started.sort((one, other) => tracks.output[other] - tracks.output[one]);
  const bars = started.slice(0, MOST_BARS).flatMap((unit) => {
    const [name, , most] = plan.units[unit], mw = tracks.output[unit] / 100, [phase, colour] = PHASES[tracks.phase[unit]];
    return bar(name, Math.abs(mw) / most, colour, `${mw.toFixed(1).replace("-", "−")} MW${phase === "online" ? "" : `, ${tracks.held[unit] ? "held" : phase}`}`);
  });
  const counts = PHASES.map(([name], phase) => [tracks.phase.filter((own) => own === phase).length, name]);
  const summary = counts.reverse().filter(([count]) => count).map((pair) => pair.join(" ")).join(", ");
  const units = root.querySelector(".units"), heading = element("span", summary, "rest");
  units.replaceChildren(heading, ...bars);
  if (units.scrollHeight > units.clientHeight) {
    heading.textContent += started.length > MOST_BARS ? `. Scroll for the ${MOST_BARS} that give most` : ". Scroll for all";
  }
  root.querySelector(".storage").hidden = !plan.batteries.length;
  root.querySelector(".batteries").replaceChildren(...plan.batteries.flatMap(([name, , capacity, forming], battery) => {
    const mwh = tracks.charge[battery] / 100, power = `${signed(tracks.setpoint[battery] / 100, 2)} MW${forming ? ", forming" : ""}`;
    return bar(name, mwh / capacity, ISLAND_COLOURS[5], `${mwh.toFixed(1)} MWh, ${tracks.connected[battery] ? power : "off"}`);
  }));
}

function drawCourse(canvas, {plan}, minute, minutes) {
  const [context, width, height] = freshContext(canvas), wide = width * plan.stepMinutes / minutes;
  const whole = plan.loadMw.reduce((sum, mw) => sum + mw, 1e-9);
  context.fillStyle = "#C9DDEB";
  plan.steps.forEach(({served}, at) => context.fillRect(at * wide, height, wide + 0.5, -height * served / whole));
  context.fillStyle = LIMIT;
  plan.steps.forEach(({broken}, at) => broken.length && context.fillRect(at * wide, 0, Math.max(wide - 1, 1.5), height));
  context.fillStyle = EVENT;
  plan.steps.forEach(({events}, at) => events && context.fillRect(at * wide, 0, Math.max(wide - 1, 1.5), height));
  const x = Math.min(Math.max(width * minute / minutes - wide / 2, 1), width - 1);
  stroke(context, [[x, 0], [x, height]], INK, 2);
}

function showFacts(root, timeline, minute, minutes) {
  showVerdict(root, timeline);
  showSwitching(root, timeline);
  drawTrace(root.querySelector(".trace"), timeline);
  root.querySelector(".frequency").textContent = frequencyWords(timeline);
  showUnits(root, timeline);
  drawCourse(root.querySelector(".course"), timeline, minute, minutes);
}
