// The only place where elements are made. A string always becomes a text node, never markup.

const SVG = "http://www.w3.org/2000/svg";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value == null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  return replace(element, children);
}

function maker(create) {
  return (selector, ...rest) => {
    const [tag, ...classes] = selector.split(".");
    const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
    const element = fill(create(tag), attributes, rest);
    if (classes.length) element.classList.add(...classes);
    return element;
  };
}

/** `html("p.soft", {title: "optional attributes"}, ...children)` */
export const html = maker((tag) => document.createElement(tag));
export const svg = maker((tag) => document.createElementNS(SVG, tag));

export function replace(element, ...children) {
  const shown = children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "");
  element.replaceChildren(...shown);
  return element;
}

/** Attributes that make something clickable, by keyboard too. */
export function pressable(action) {
  if (!action) return {};
  return { tabindex: 0, onclick: action, onkeydown: (event) => event.key === "Enter" && action() };
}

/** A part of the page that is redrawn only when its data changes, and keeps scrolling and focus. */
export function region(draw, element = html("div.stack")) {
  let drawn;
  const scrollers = () => [...element.querySelectorAll(".scroll")];
  const controls = () => [...element.querySelectorAll("[tabindex], button, a")];
  element.update = (...data) => {
    const key = JSON.stringify(data);
    if (key === drawn) return;
    drawn = key;
    const offsets = scrollers().map((each) => each.scrollTop);
    const focused = controls().indexOf(document.activeElement);
    replace(element, draw(...data));
    element.hidden = !element.hasChildNodes();
    scrollers().forEach((each, at) => (each.scrollTop = offsets[at] ?? 0));
    controls()[focused]?.focus({ preventScroll: true });
  };
  return element;
}
