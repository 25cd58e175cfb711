// Light or dark: the user's choice, or else the system's.

const system = matchMedia("(prefers-color-scheme: dark)");

/** @param {() => void} changed @param {Storage | null} storage @returns {() => void} what switches it */
export function followTheme(changed, storage) {
  const { dataset } = document.documentElement;
  const apply = () => {
    dataset.theme = storage?.getItem("theme") ?? (system.matches ? "dark" : "light");
    changed();
  };
  system.addEventListener("change", apply);
  apply();
  return () => {
    storage?.setItem("theme", dataset.theme === "dark" ? "light" : "dark");
    apply();
  };
}
