// Make and update elements. Text is only ever set as text, so no name can become markup.

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "circle", "text", "title"]);

/** @param {Child} children @returns {Node[]} */
function nodes(children) {
  if (Array.isArray(children)) return children.flatMap(nodes);
  if (children === false || children === null || children === undefined || children === "") return [];
  return [children instanceof Node ? children : document.createTextNode(String(children))];
}

/**
 * @param {string} tag
 * @param {Record<string, string | number | boolean | null | undefined>} attributes
 * @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null && value !== undefined) element.setAttribute(name, String(value));
  }
  element.append(...nodes(children));
  return element;
}

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {unknown} node @returns {node is HTMLElement | SVGElement} */
export const isStyled = (node) => node instanceof HTMLElement || node instanceof SVGElement;

/** @param {Node} node */
const identity = (node) => (isStyled(node) ? `${node.nodeName} ${node.dataset.do} ${node.dataset.id}` : node.nodeName);

/** @param {Node} old @param {Node} fresh */
function patch(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  show(old, [...fresh.childNodes]);
}

/**
 * Elements that are still wanted stay, so that an update takes away neither focus nor a click.
 * @param {Element} parent @param {Child[]} children
 */
export function show(parent, ...children) {
  const focused = document.activeElement;
  const spare = Map.groupBy(parent.childNodes, identity);
  const wanted = nodes(children).map((fresh) => {
    const old = spare.get(identity(fresh))?.shift();
    if (old) patch(old, fresh);
    return old ?? fresh;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  wanted.forEach((node, k) => {
    if (parent.childNodes[k] !== node) parent.insertBefore(node, parent.childNodes[k] ?? null);
  });
  if (isStyled(focused) && focused !== document.activeElement) focused.focus({ preventScroll: true });
}

/** @type {Map<string, (id: string, element: Element) => unknown>} */
const actions = new Map();

/** What a button with this `data-do` does. @param {string} name @param {(id: string, element: Element) => unknown} action */
export const on = (name, action) => actions.set(name, action);

/** A report has fewer actions than the live page. @param {string} name */
export const can = (name) => actions.has(name);

/** @param {EventTarget | null} target */
function act(target) {
  const element = target instanceof Element ? target.closest("[data-do]") : null;
  if (isStyled(element)) actions.get(element.dataset.do ?? "")?.(element.dataset.id ?? "", element);
}

document.addEventListener("click", (event) => {
  // The second click of a double click lands on whatever the first has put there.
  const isOnMap = event.target instanceof Element && event.target.closest("#map");
  const isButton = event.target instanceof Element && event.target.closest("button, [data-do]");
  if (event.detail > 1 && isButton && !isOnMap) event.preventDefault();
  else act(event.target);
});
document.addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target instanceof SVGElement) act(target);
});

/** @param {string} action @param {string | number} id @param {Child} label @param {boolean} [pressed] */
export const button = (action, id, label, pressed) =>
  h("button", { type: "button", "data-do": action, "data-id": id, "aria-pressed": pressed }, label);

/** Text that picks something; plain text where nothing can be picked. @param {string} kind @param {string | number} id @param {Child} label */
export const link = (kind, id, label = id) =>
  can(kind) ? h("button", { type: "button", class: "link", "data-do": kind, "data-id": id }, label) : label;

/** A heading that starts with # is of a column of numbers. @param {string[]} headings @param {Child[][]} rows */
export function table(headings, rows) {
  const kinds = headings.map((heading) => ({ class: heading.startsWith("#") ? "number" : null }));
  const head = h(
    "tr",
    {},
    headings.map((heading, k) => h("th", kinds[k], heading.replace("#", ""))),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell, k) => h("td", kinds[k], cell)),
    ),
  );
  return rows.length > 0 && h("table", {}, h("thead", {}, head), h("tbody", {}, body));
}

/** @param {Child} text @param {boolean} isAbnormal */
export const stressed = (text, isAbnormal) => (isAbnormal ? h("span", { class: "abnormal" }, text) : text);

/** A sentence where a table would be. @param {Child[]} children */
export const remark = (...children) => h("p", { class: "remark muted" }, children);
