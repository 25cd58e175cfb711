// Find a bus, a branch, a switch or a meter.

import { button, byId, h, show } from "./dom.js";
import { causeOf, get, queried } from "./rest.js";
import { number } from "./words.js";

const TYPING_MS = 150;

export function setUpSearch() {
  const [input, list] = [/** @type {HTMLInputElement} */ (byId("search")), byId("found")];
  let timer = 0;

  async function search() {
    clearTimeout(timer);
    const text = input.value.trim();
    if (!text) return show(list);
    const content = await get(queried("search", { text: text.slice(0, 256) })).then(
      (/** @type {{ total: number, found: { kind: string, id: string, label: string }[] }} */ { total, found }) => [
        found.map(({ kind, id, label }) => button(kind, id, label)),
        total === 0 && h("p", {}, "Nothing has that name."),
        total > found.length && h("p", {}, `And ${number(total - found.length, 0)} more: type more of the name.`),
      ],
      (error) => h("p", {}, `The search failed: ${causeOf(error)}.`),
    );
    if (text === input.value.trim()) show(list, content);
  }

  function close() {
    input.value = "";
    input.focus();
    show(list);
  }

  input.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(search, TYPING_MS);
  });
  list.addEventListener("click", () => {
    input.focus(); // so that Escape comes back here
    setTimeout(() => {
      input.value = "";
      show(list);
    });
  });
  input.parentElement?.addEventListener("keydown", async (event) => {
    const stops = [input, ...list.querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) stops[stops.indexOf(/** @type {HTMLInputElement} */ (event.target)) + step]?.focus();
    if (event.key === "Escape" && input.value) {
      event.stopPropagation();
      close();
    }
    if (event.key === "Enter" && event.target === input) {
      await search();
      list.querySelector("button")?.click();
    }
  });
  document.addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target instanceof HTMLInputElement) return;
    event.preventDefault();
    input.focus();
  });
}
