// The network as a one-line diagram: each long run of lines on a row of its own, and loops as arcs.

const first = (value) => (Array.isArray(value) ? value[0][0] : value);
const ohms = (branch) => Math.hypot(first(branch.r_ohm), first(branch.x_ohm));

// The tree of the shortest lines, hung from the source. Returns each bus's [column, row], and the tree's lines.
function layOut(branches, source) {
  const next = new Map(branches.flatMap((branch) => [[branch.from, []], [branch.to, []]]));
  const group = new Map([...next.keys()].map((bus) => [bus, bus]));
  const root = (bus) => (group.get(bus) === bus ? bus : root(group.get(bus)));
  const tree = new Set();
  for (const branch of [...branches].sort((a, b) => ohms(a) - ohms(b))) {
    if (root(branch.from) === root(branch.to)) continue;
    group.set(root(branch.from), root(branch.to));
    tree.add(branch);
    next.get(branch.from).push(branch.to);
    next.get(branch.to).push(branch.from);
  }
  const length = new Map();
  const measure = (bus, parent) => {
    next.set(bus, next.get(bus).filter((other) => other !== parent));
    length.set(bus, 1 + Math.max(0, ...next.get(bus).map((child) => measure(child, bus))));
    next.get(bus).sort((a, b) => length.get(b) - length.get(a));
    return length.get(bus);
  };
  const place = new Map();
  const leftmost = []; // for each row, the first column that is taken
  const put = (bus, column, row) => {
    place.set(bus, [column, row]);
    next.get(bus).forEach((child, k) => {
      let own = row;
      if (k > 0) { // below everything that its run would meet
        own = Math.max(row, leftmost.findLastIndex((taken) => taken <= column + length.get(child))) + 1;
      }
      put(child, column + 1, own);
      for (let passed = row; passed <= own; passed++) leftmost[passed] = Math.min(leftmost[passed] ?? Infinity, column + (k === 0));
    });
    leftmost[row] = Math.min(leftmost[row] ?? Infinity, column);
  };
  for (const bus of [source, ...next.keys()]) {
    if (next.has(bus) && !length.has(bus)) {
      measure(bus, null);
      put(bus, 0, leftmost.length);
    }
  }
  return [place, tree];
}

// The lines from one bus to another that pass through hidden junctions only.
function route(branches, hidden, [start, end], passed = new Set([start])) {
  const direct = branches.filter((branch) => [start, end].every((bus) => bus === branch.from || bus === branch.to));
  if (direct.length) return direct;
  for (const branch of branches) {
    const next = branch.from === start ? branch.to : branch.to === start ? branch.from : null;
    if (!hidden.has(next) || passed.has(next)) continue;
    const rest = route(branches, hidden, [next, end], passed.add(next));
    if (rest.length) return [branch, ...rest];
  }
  return [];
}

function networkDiagram(result, branches) {
  const hidden = new Set(result.hidden_junctions);
  const busOf = (node) => (branches[0].phases ? node.slice(0, -2) : node);
  const points = Object.entries(result.operating_point).sort((a, b) => b[1].p_w - a[1].p_w);
  const source = result.source ?? busOf(points[0]?.[0] ?? result.nodes[0]);
  const [place, tree] = layOut(branches, source);
  const label = (bus) => (hidden.has(bus) ? "" : bus.length > 14 ? `${bus.slice(0, 13)}…` : bus);
  const step = Math.max(44, 16 + 7 * Math.max(...[...place.keys()].map((bus) => label(bus).length)));
  const xy = (bus) => [step * (place.get(bus)[0] + 0.5), 30 + 40 * place.get(bus)[1]];
  const differing = new Set(result.differences?.flatMap((each) => (each.buses ? route(branches, hidden, each.buses) : [])));

  const lines = branches.map((branch) => {
    const [[x1, y1], [x2, y2]] = [xy(branch.from), xy(branch.to)].sort((a, b) => a[0] - b[0]);
    const d = tree.has(branch) ? `M${x1} ${y1}V${y2}H${x2}` : `M${x1} ${y1}Q${(x1 + x2) / 2 + 12} ${Math.max(y1, y2) + 34} ${x2} ${y2}`;
    const kinds = [branch.doubtful && "doubtful", differing.has(branch) && "differs", branch.kind ?? (branch.ratio && "transformer")].filter(Boolean);
    const tip = `${branch.from}–${branch.to}: R ${plusMinus(first(branch.r_ohm), first(branch.r_sd))} Ω, X ${plusMinus(first(branch.x_ohm), first(branch.x_sd))} Ω`;
    return el("path", { d, class: ["branch", ...kinds].join(" ") }, el("title", {}, tip));
  });
  const faulty = new Set(Object.entries(result.channels).filter(([, each]) => each.fault).map(([name]) => name.replace(/\.[^.]*$/, "")));
  const buses = [...place.keys()].map((bus) => {
    const [x, y] = xy(bus);
    if (hidden.has(bus)) return el("circle", { class: "hidden-junction", cx: x, cy: y, r: 3 }, el("title", {}, bus));
    const kind = faulty.has(bus) ? "faulty" : bus === source ? "source" : result.junctions.includes(bus) ? "junction" : "";
    const meter = bus === source || kind === "junction" ? "" : result.meters[bus];
    const shape =
      meter === "through"
        ? el("path", { d: `M${x - 6} ${y - 6}h12v12h-12z` })
        : meter === "voltage"
          ? el("path", { d: `M${x} ${y - 7}l7 12h-14z` })
          : el("circle", { cx: x, cy: y, r: bus === source ? 7 : 4.5 });
    return el("g", { class: `bus ${kind} ${meter ?? ""}` }, el("title", {}, bus), shape, el("text", { x, y: y - 10 }, label(bus)));
  });
  const [width, height] = [0, 1].map((k) => Math.max(...[...place.keys()].map((bus) => xy(bus)[k])) + (k ? 30 : step / 2));
  return el("svg", { id: "network", width, height, role: "img", "aria-label": "The identified network" }, lines, buses);
}
