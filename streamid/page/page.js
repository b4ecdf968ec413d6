// The page itself, and its link to the daemon.

const main = document.getElementById("main");
const card = (title, kind, ...content) => el("section", { class: kind }, el("h2", {}, title), ...content);
const scrolling = (name, content) => el("div", { class: "scroll", "data-scroll": name }, content);
const note = (text) => el("p", { class: "note" }, text);
const reasons = (each) => el("ul", { class: "reasons" }, each.reasons.map((reason) => el("li", {}, reason)));

function networkWithKey(diagram) {
  const marks = [
    [".source", "Large: the source."],
    [".injection", "Blue dot: a meter of the injection."],
    [".through", "Square: a meter of the current in the line."],
    [".voltage", "Triangle: a meter of the voltage alone."],
    [".hidden-junction", "Small black dot: a junction without a meter."],
    [".junction", "Hollow: no injection."],
    [".faulty", "Red: a faulty sensor."],
    [".doubtful", "Dashed: doubtful."],
    [".transformer", "Thick: a transformer."],
    [".regulator", "Thick and blue: a step regulator."],
    [".switch", "Dotted: a closed switch or a jumper."],
    [".differs", "Orange: unlike the model on file."],
  ];
  const drawn = marks.filter(([selector]) => diagram.querySelector(selector));
  return [scrolling("network", diagram), note(drawn.map(([, meaning]) => meaning).join(" "))];
}

const hasLimits = (branches) => branches.some((each) => each.smallest_change !== null);

function lineTable(branches) {
  const isIdeal = (branch) => branch.kind === "switch" || (branch.kind === "regulator" && !ohms(branch));
  const entries = (branch, value, deviation) =>
    branch.phases
      ? branch[value].map((row, p) => el("div", {}, row.map((each, q) => plusMinus(each, branch[deviation][p][q])).join(";  ")))
      : plusMinus(branch[value], branch[deviation]);
  const cell = (value, deviation) => (branch) => (isIdeal(branch) ? "too small to tell" : entries(branch, value, deviation));
  const error = (branch) => (isIdeal(branch) ? null : Math.hypot(first(branch.r_sd), first(branch.x_sd)) / ohms(branch));
  const ratio = (branch) =>
    branch.ratios
      ? `now at ${Object.entries(branch.ratios).map(([phase, each]) => `${phase} ${each.toFixed(4)}`).join(", ")}`
      : branch.ratio && `ratio ${plusMinus(branch.ratio, branch.ratio_sd)} at ${fixed(branch.shift_deg, 1)}°`;
  const notes = (branch) =>
    [branch.phases, ["switch", "regulator"].includes(branch.kind) ? branch.kind : branch.partly_unknown && "partly unknown", ratio(branch), branch.doubtful && "doubtful"]
      .filter(Boolean)
      .join(", ");
  const bar = (branch) =>
    error(branch) === null || error(branch) > 1
      ? "–"
      : [el("meter", { max: 4, value: 4 + Math.log10(error(branch)), "aria-hidden": "true" }), ` ${percent(error(branch))}`];
  const seen = ({ smallest_change: share }) => (share === null ? "–" : share > 1 ? "over 100 %" : percent(share));
  const columns = [
    ["From", (branch) => branch.from],
    ["To", (branch) => branch.to],
    ...(branches[0].phases ? [["Notes", notes]] : []), // before the matrices, which are wide
    ["R, Ω", (branch) => first(branch.r_ohm), cell("r_ohm", "r_sd")],
    ["X, Ω", (branch) => first(branch.x_ohm), cell("x_ohm", "x_sd")],
    ["Error", error, bar],
    ...(hasLimits(branches) ? [["Detection limit", (branch) => branch.smallest_change, seen]] : []),
    ...(!branches[0].phases && branches.some(notes) ? [["Notes", notes]] : []),
  ];
  return sortableTable("lines", columns, branches, (branch) => branch.doubtful && "warn");
}

function sensorTable(channels) {
  const health = (each) => each.fault ?? (each.completeness < 0.9 ? "incomplete" : "well");
  const rows = Object.entries(channels).map(([name, each]) => ({ name, ...each }));
  rows.sort((a, b) => (health(a) === "well") - (health(b) === "well"));
  const columns = [
    ["Channel", (each) => each.name],
    ["Health", health],
    ["Complete", (each) => each.completeness, (each) => `${(100 * each.completeness).toFixed(0)} %`],
    ["Ratio, %", (each) => each.ratio_error, (each) => plusMinus(each.ratio_error && 100 * each.ratio_error, 100 * each.ratio_sd)],
    ["Phase, °", (each) => each.phase_error_deg, (each) => plusMinus(each.phase_error_deg, each.phase_sd_deg)],
    ["Noise", (each) => each.noise, (each) => percent(each.noise)],
  ];
  return sortableTable("sensors", columns, rows, (each) => health(each) !== "well" && "warn");
}

function feederView(result) {
  const stated = result.best && result.estimates[result.best].rel_error;
  const facts = [`${result.nodes.length} nodes`, `${result.windows.toLocaleString("en")} windows`];
  if (result.t_start) facts.push(`${date(result.t_start)} to ${date(result.t_end)} UTC`);
  if (stated) facts.push(`expected error ${percent(stated)}`);
  if (result.unmetered_share) facts.push(`${percent(result.unmetered_share)} of the load unmetered`);
  const dropped = Object.entries(result.dropped).map(([reason, count]) => `${reason} ${count.toLocaleString("en")}`);
  const waiting = note("Nothing yet. This appears once the fit of the lines has converged.");
  const lines = result.sections.length ? result.sections : result.branches;
  const hasLines = lines.length > 0;
  const caution = result.status !== "ok" && hasLines && el("p", { class: "caution" }, `The status is ${result.status}: do not act on these lines.`);
  const differences = result.differences?.map((each) => el("li", {}, `${each.text} (${each.sigmas.toLocaleString("en")} σ)`));
  const events = [...result.events].reverse().map((event) => el("li", {}, el("time", {}, date(event.t)), ` ${event.text}`));
  const hidden = result.hidden_junctions.length > 0;
  const tables = hidden || lines.some((each) => each.phases || each.ratio) ? "wide" : ""; // Their rows are long.
  const aboutLines = [
    result.period,
    // A result without a period is from a version that defined the limit by 15 windows.
    hasLimits(lines) && `Detection limit: the smallest ${result.period ? "step in a line's impedance that would show at the latest load" : "change of impedance that 15 windows would show"}.`,
    hidden && "A junction without a meter is named after buses around it.",
    result.period && !result.sections.length && "This result came without its sections. These are the branches of Y, which join all the buses around a junction without a meter.",
  ];
  return [
    el("section", { class: "wide" }, el("h1", {}, result.feeder, " ", badge(result.status)), note(facts.join(" · ")), result.level && el("p", { id: "level" }, result.level), reasons(result)),
    differences && card("Against the model on file", "wide", differences.length ? el("ol", { id: "differences" }, differences) : note("No difference beyond the error bars.")),
    card("Network", "wide", caution, hasLines ? networkWithKey(networkDiagram(result, lines)) : waiting),
    card("Lines, ± one standard deviation", tables, hasLines ? [scrolling("lines", lineTable(lines)), ...aboutLines.filter(Boolean).map(note)] : waiting.cloneNode(true)),
    card("Sensors", tables, scrolling("sensors", sensorTable(result.channels)), dropped.length > 0 && note(`Left out: ${dropped.join(", ")}`)),
    card("Admittance matrix", "", result.best ? heatMap(result) : note("Nothing yet.")),
    el(
      "div",
      { class: "stack" },
      card("Stated error", "", result.history.length ? errorChart(result.history) : note("Nothing yet.")),
      card("Events", "", events.length ? scrolling("events", el("ul", { id: "events" }, events)) : note("None.")),
    ),
  ];
}

const link = (each) => el("a", { href: `#${encodeURIComponent(each.feeder)}` }, each.feeder);

function listView(feeders) {
  const columns = [
    ["Feeder", (each) => each.feeder, link],
    ["Status", (each) => each.status, (each) => badge(each.status)],
    ["Expected error", (each) => each.rel_error, (each) => percent(each.rel_error)],
    ["Windows", (each) => each.windows, (each) => each.windows.toLocaleString("en")],
    ["Data up to, UTC", (each) => each.t_end, (each) => (each.t_end ? date(each.t_end) : "–")],
    ["Reasons", (each) => each.reasons.join(), reasons],
  ];
  return [card("Feeders", "wide", feeders.length ? sortableTable("list", columns, feeders) : note("Other daemons of the group hold all feeders."))];
}

function show(title, sections) {
  const scrolled = new Map([...main.querySelectorAll("[data-scroll]")].map((box) => [box.dataset.scroll, [box.scrollLeft, box.scrollTop]]));
  main.replaceChildren(...sections.filter(Boolean));
  for (const box of main.querySelectorAll("[data-scroll]")) box.scrollTo(...(scrolled.get(box.dataset.scroll) ?? [0, 0]));
  document.title = title;
}

async function get(route) {
  const response = await fetch(route, { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

let shown = null;

async function update() {
  const [banner, hash] = [document.getElementById("link"), location.hash];
  try {
    const feeders = await get("feeders");
    const chosen = feeders.length === 1 ? feeders[0] : feeders.find((each) => `#${encodeURIComponent(each.feeder)}` === hash);
    document.getElementById("feeders").replaceChildren(...(feeders.length > 1 ? [el("a", { href: "#" }, "All feeders")] : []));
    const { silent_seconds: silent, ...summary } = chosen ?? {};
    const state = JSON.stringify(chosen ? summary : feeders.map((each) => ({ ...each, silent_seconds: 0 })));
    if (state !== shown) {
      const sections = chosen ? feederView(await get(`feeders/${encodeURIComponent(chosen.feeder)}/page`)) : listView(feeders);
      if (hash !== location.hash) return;
      show(chosen ? `${chosen.feeder} · streamid` : "streamid", sections);
      shown = state;
    }
    const broker = feeders.find((each) => each.broker_problem)?.broker_problem;
    const trouble = broker ? "No answer from the broker: this may be out of date" : silent > 300 && `No usable data for ${Math.round(silent / 60)} minutes`;
    banner.textContent = trouble || "live";
    banner.className = trouble ? "lost" : "";
  } catch {
    banner.textContent = "No answer from the daemon: this may be out of date";
    banner.className = "lost";
  }
}

const embedded = JSON.parse(document.getElementById("data").textContent);
if (embedded) {
  show(`${embedded.feeder} · streamid`, feederView(embedded));
} else {
  addEventListener("hashchange", update);
  (async () => {
    for (;;) {
      await update();
      await new Promise((resume) => setTimeout(resume, 2000));
    }
  })();
}
