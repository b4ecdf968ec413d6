// Elements and numbers. Text only ever becomes text nodes, so a name cannot become markup.

const SVG_TAGS = new Set(["svg", "g", "path", "circle", "line", "text", "title"]);

function el(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(key, value);
    else if (value !== null && value !== false) node.setAttribute(key, value);
  }
  node.append(...children.flat().filter((child) => child !== null && child !== false));
  return node;
}

const percent = (share) => (share === null ? "–" : `${Number((100 * share).toPrecision(2))} %`);
const fixed = (value, decimals) => value.toFixed(decimals).replace(/^-(?=[0.]*$)/, ""); // Zero has no sign.
const date = (t) => new Date(1000 * t).toISOString().slice(0, 19).replace("T", " ");
const badge = (status) => el("span", { class: `badge ${status}` }, status);

function plusMinus(value, deviation) {
  if (value === null) return "–";
  const decimals = Math.min(Math.max(0, 1 - Math.floor(Math.log10(deviation || 1e-9))), 9);
  return `${fixed(value, decimals)} ± ${deviation.toFixed(decimals)}`;
}

const sorting = new Map(); // by table, so that it outlasts an update

// Each column is [heading, row => value to sort by, row => content].
function sortableTable(id, columns, rows, rowClass = () => null) {
  const [by, direction] = sorting.get(id) ?? [null, 1];
  const order = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : (a ?? -1e99) - (b ?? -1e99));
  const sorted = by === null ? rows : [...rows].sort((a, b) => direction * order(columns[by][1](a), columns[by][1](b)));
  const headings = columns.map(([heading], k) => {
    const click = () => {
      sorting.set(id, [k, k === by ? -direction : 1]);
      table.replaceWith(sortableTable(id, columns, rows, rowClass));
      document.querySelectorAll(`#${id} th button`)[k].focus({ preventScroll: true });
    };
    return el("th", { "aria-sort": k === by && (direction > 0 ? "ascending" : "descending") }, el("button", { click }, heading));
  });
  const body = sorted.map((row) =>
    el("tr", { class: rowClass(row) }, columns.map(([, value, show]) => el("td", {}, (show ?? value)(row)))),
  );
  const table = el("table", { id }, el("thead", {}, el("tr", {}, headings)), el("tbody", {}, body));
  return table;
}
