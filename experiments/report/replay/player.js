// The controls, and a pane for each plan that is being watched.

const LONGEST_PLAY_MS = 60000, STEP_MS = 450, LEAST_STEP_MS = 60;

function startPlayer(plans) {
  const [slider, clock, play, colour, pair, holder] = ["time", "clock", "play", "colour", "pair", "panes"].map(
    (id) => document.getElementById(id));
  let timer = null;

  function makePane(first) {
    const root = document.getElementById("pane").content.firstElementChild.cloneNode(true);
    const choice = root.querySelector(".plan"), course = root.querySelector(".course");
    const pane = {root, choice, timeline: null, network: new Network(root, moveAll)};
    choice.append(...plans.map((plan) => element("option", plan.name)));
    choice.selectedIndex = first;
    choice.onchange = draw;
    course.onclick = (event) => go(Math.ceil(slider.max * event.offsetX / course.clientWidth));
    holder.append(root);
    return pane;
  }

  function moveAll(view) {
    for (const {network} of panes) Object.assign(network.view, view);
    draw();
  }

  // The slider counts steps of the shortest kind among the plans that are shown.
  function draw() {
    // What is played always follows from the name that is shown.
    for (const pane of panes) {
      const plan = plans[pane.choice.selectedIndex];
      if (pane.timeline?.plan !== plan) pane.timeline = new Timeline(plan);
    }
    const shown = panes.slice(0, 1 + pair.checked), watched = shown.map(({timeline}) => timeline.plan);
    const unit = Math.min(...watched.map((plan) => plan.stepMinutes));
    const minutes = Math.max(...watched.map((plan) => plan.stepMinutes * plan.steps.length));
    slider.max = Math.ceil(minutes / unit - 1e-6);
    const minute = slider.value * unit;
    clock.textContent = `minute ${Number(minute.toFixed(2))}`;
    document.getElementById("colouring").hidden = !watched.some((plan) => plan.band);
    holder.classList.toggle("paired", pair.checked);
    for (const pane of panes) pane.root.hidden = !shown.includes(pane);
    for (const {root, timeline, network} of shown) {
      timeline.seek(minute);
      network.draw(timeline, colour.value === "voltage");
      showFacts(root, timeline, minute, minutes);
    }
  }

  function go(step) {
    slider.value = step;
    draw();
  }

  function toggle() {
    const delay = Math.max(Math.min(STEP_MS, LONGEST_PLAY_MS / slider.max), LEAST_STEP_MS);
    const stride = Math.ceil(delay * slider.max / LONGEST_PLAY_MS - 1e-6);
    const advance = () => (slider.value === slider.max ? toggle() : go(Number(slider.value) + stride));
    if (!timer && slider.value === slider.max) go(0);
    timer = timer ? clearInterval(timer) : setInterval(advance, delay);
    play.textContent = timer ? "Pause" : "Play";
  }

  // The browser is told not to restore the controls after a Back, as it does so without a word to this script.
  function remember() {
    const chosen = panes.map(({choice}) => choice.selectedIndex);
    history.replaceState({chosen, paired: pair.checked, colouring: colour.value, step: slider.value}, "");
  }

  function recall({chosen, paired, colouring, step}) {
    panes.forEach(({choice}, at) => { choice.selectedIndex = plans[chosen[at]] ? chosen[at] : at; });
    pair.checked = paired && plans.length > 1;
    colour.value = colouring;
    draw();  // which sets the slider's range
    slider.value = step;
  }

  const panes = [...plans.keys()].slice(0, 2).map(makePane);
  document.getElementById("pairing").hidden = plans.length < 2;
  pair.checked = plans.length === 2;
  slider.oninput = colour.onchange = pair.onchange = window.onresize = draw;
  play.onclick = toggle;
  document.addEventListener("keydown", (event) => {
    const by = {ArrowLeft: -1, ArrowRight: 1}[event.key];
    if (!by || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    go(Number(slider.value) + by * (event.shiftKey ? 10 : 1));
  });
  for (const link of document.links) link.addEventListener("click", remember);
  if (history.state) recall(history.state);
  draw();
  document.getElementById("replay").dataset.ready = "true";
}

// The links come later in the page than this script.
document.addEventListener("DOMContentLoaded", () => unpackPlans(document.getElementById("plans").textContent).then(startPlayer));
