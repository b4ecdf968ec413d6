// The stated error over time, and the heat map of Y.

function errorChart(history) {
  const [width, height, left, bottom] = [520, 230, 56, 200];
  const logs = history.map(([, error]) => Math.log10(error));
  const [low, high] = [Math.floor(Math.min(...logs)), Math.max(-1, Math.ceil(Math.max(...logs)))];
  const [start, end] = [history[0][0], history.at(-1)[0]];
  const x = (t) => left + ((width - left - 10) * (t - start)) / (end - start || 1);
  const y = (error) => bottom - ((bottom - 12) * (Math.log10(error) - low)) / (high - low || 1);
  const rule = (error, kind) => el("line", { x1: left, x2: width - 10, y1: y(error), y2: y(error), class: kind });
  const decades = Array.from({ length: high - low + 1 }, (_, k) => 10 ** (low + k));
  return el(
    "svg",
    { id: "history", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The stated error over time" },
    decades.flatMap((error) => [rule(error, "grid"), el("text", { x: left - 6, y: y(error) + 4, class: "end" }, percent(error))]),
    low < -1 && [rule(0.05, "limit"), el("text", { x: width - 10, y: y(0.05) + (history.at(-1)[1] < 0.05 ? -6 : 14), class: "end" }, "ok below 5 %")],
    el("path", { d: history.map(([t, error], k) => `${k ? "L" : "M"}${x(t)} ${y(error)}`).join(""), class: "curve" }),
    history.map(([t, error]) => el("circle", { cx: x(t), cy: y(error), r: 3 }, el("title", {}, `${date(t)}: ${percent(error)}`))),
    el("text", { x: left, y: height - 8 }, date(start).slice(0, 16)),
    el("text", { x: width - 10, y: height - 8, class: "end" }, date(end).slice(0, 16)),
  );
}

let chosenMethod = null;

function heatMap(result) {
  const method = chosenMethod in result.estimates ? chosenMethod : result.best;
  const n = result.nodes.length;
  const levels = Uint8Array.from(atob(result.estimates[method].heat), (letter) => letter.charCodeAt(0));
  const siemens = (level) => Number((result.heat_top * 10 ** (result.heat_decades * (level / 255 - 1))).toPrecision(2));
  const scale = `|Y| from ${siemens(0)} S (white) to ${siemens(255)} S (dark), on a log scale`;
  const caption = el("p", { class: "note" }, scale);
  const mousemove = (event) => {
    const [row, column] = [event.offsetY, event.offsetX].map((at) => Math.min(n - 1, Math.max(0, Math.floor((n * at) / canvas.clientWidth))));
    const level = levels[row * n + column];
    caption.textContent = `${result.nodes[row]}, ${result.nodes[column]}: ${level ? "about" : "under"} ${siemens(level)} S`;
  };
  const canvas = el("canvas", { id: "heat", width: n, height: n, mousemove, mouseleave: () => (caption.textContent = scale) });
  const image = new ImageData(n, n);
  levels.forEach((level, k) => image.data.set([255 - 0.96 * level, 255 - 0.8 * level, 255 - 0.55 * level, 255], 4 * k));
  canvas.getContext("2d").putImageData(image, 0, 0);
  const buttons = Object.entries(result.estimates).map(([name, estimate]) => {
    const click = () => {
      chosenMethod = name;
      whole.replaceWith(heatMap(result));
    };
    return el("button", { "aria-pressed": String(name === method), click }, estimate.rel_error === null ? name : `${name} (${percent(estimate.rel_error)})`);
  });
  const whole = el("div", {}, el("div", { class: "choices" }, buttons), canvas, caption);
  return whole;
}
