// Making elements, and putting figures into words. Text only ever goes into text nodes.

const maker = (create) => (name, attributes = {}, ...children) => {
  const made = create(name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children.flat().filter((child) => child || child === 0));
  return made;
};
export const html = maker((name) => document.createElement(name));
export const svg = maker((name) => document.createElementNS("http://www.w3.org/2000/svg", name));
export const paragraph = (...children) => html("p", {}, ...children);
export const note = (...children) => html("p", { class: "note" }, ...children);

// Leaves alone what has not changed, so that selected text and the keyboard's focus stay.
export function put(id, ...children) {
  const parent = document.getElementById(id);
  const wanted = children.flat().filter(Boolean);
  wanted.forEach((child, at) => {
    const old = parent.childNodes[at];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

export function bar(part, whole, kind = "") {
  const width = `${(100 * Math.min(1, part / Math.max(1, whole))).toFixed(1)}%`;
  return svg("svg", { class: `bar ${kind}`, "aria-hidden": true }, svg("rect", { width, height: "100%" }));
}

export const row = (left, right) => html("p", { class: "row" }, html("span", {}, left), html("span", {}, right));

export function bytes(amount) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.floor(Math.log2(Math.max(1, amount)) / 10);
  return `${(amount / 1024 ** power).toFixed(power ? 1 : 0)}\u00a0${units[power]}`;
}

export function duration(seconds) {
  const units = [["d", 86400], ["h", 3600], ["min", 60]];
  const [name, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Number((seconds / size).toFixed(seconds < 10 * size ? 1 : 0))}\u00a0${name}`;
}

export const date = (unixSeconds) =>
  new Date(unixSeconds * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
