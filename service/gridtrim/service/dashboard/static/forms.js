// Dialogs, and signing in.

import { button, byId, h, on, remark, show } from "./dom.js";
import { causeOf, get, token } from "./rest.js";

/**
 * The dialog stays open, with the cause, if `submit` fails.
 * @param {string} id @param {string} title
 * @param {(fields: Record<string, string>, tell: (news: string) => void, relabel: (label: string) => void) => Promise<unknown>} submit
 */
export function ask(id, title, submit) {
  const dialog = /** @type {HTMLDialogElement} */ (byId(id));
  const [form, output, heading, confirm] = /** @type {[HTMLFormElement, HTMLElement, HTMLElement, HTMLElement]} */ (
    ["form", "output", "h2", "[type=submit]"].map((tag) => dialog.querySelector(tag))
  );
  if (dialog.open) return;
  const tell = (/** @type {string} */ news) =>
    output.replaceChildren(news.replace(/^./, (first) => first.toUpperCase()));
  const relabel = (/** @type {string} */ label) => confirm.replaceChildren(label);
  confirm.dataset.label ??= confirm.textContent ?? "";
  let isWaiting = false;
  form.reset();
  tell("");
  relabel(confirm.dataset.label);
  heading.textContent = title;
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (isWaiting) return;
    isWaiting = true;
    const fields = /** @type {Record<string, string>} */ (Object.fromEntries(new FormData(form)));
    await submit(fields, tell, relabel).then(
      () => dialog.close(),
      (error) => tell(causeOf(error)),
    );
    isWaiting = false;
  };
  dialog.showModal();
}

/** @param {() => void} done */
export const signIn = (done) =>
  ask("sign-in", "Sign in", async (fields) => {
    const usable = (/** @type {Rights} */ rights) => Number(rights.read) + Number(rights.operate);
    token.set(null);
    const without = await get("rights");
    token.set(fields.token.trim());
    if (usable(await get("rights")) <= usable(without)) {
      token.set(null);
      throw new Error("The service does not take this token for reading or operating.");
    }
    done();
  });

/** @param {Rights} rights */
export function showAccount(rights) {
  const signedIn = [h("span", {}, rights.operate ? "Operator" : "Viewer"), button("sign_out", "", "Sign out")];
  show(byId("account"), token.get() ? signedIn : !rights.operate && button("sign_in", "", "Sign in"));
}

/** @param {Rights} rights */
export const whyNoButtons = (rights) =>
  !rights.operate && remark("You may only read. To make or end an override, sign in with the operator's token.");

/** @param {() => void} signed */
export function setUpForms(signed) {
  on("cancel", (_, element) => element.closest("dialog")?.close());
  on("sign_in", () => signIn(signed));
  on("sign_out", () => {
    token.set(null);
    location.reload(); // nothing that the token showed stays on the screen
  });
}
