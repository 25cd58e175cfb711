// The two dialogs: signing in, and the operator's overrides.

import { button, byId, h, on, show } from "./dom.js";
import { causeOf, get, request, token } from "./rest.js";

/** @param {string} id @param {(fields: Record<string, string>) => Promise<unknown>} submit @param {string} [title] */
function ask(id, submit, title) {
  const dialog = /** @type {HTMLDialogElement} */ (byId(id));
  const [form, output, heading] = /** @type {[HTMLFormElement, HTMLOutputElement, HTMLElement]} */ (
    ["form", "output", "h2"].map((tag) => dialog.querySelector(tag))
  );
  if (dialog.open) return;
  form.reset();
  output.textContent = "";
  if (title) heading.textContent = title;
  form.onsubmit = (event) => {
    event.preventDefault();
    const fields = /** @type {Record<string, string>} */ (Object.fromEntries(new FormData(form)));
    submit(fields).then(
      () => dialog.close(),
      (error) => {
        output.textContent = causeOf(error);
      },
    );
  };
  dialog.showModal();
}

/** @param {() => void} done */
export const signIn = (done) =>
  ask("sign-in", async (fields) => {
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

/** @param {(news: string) => void} done @param {() => void} signed */
export function setUpForms(done, signed) {
  on("cancel", (_, element) => element.closest("dialog")?.close());
  on("sign_in", () => signIn(signed));
  on("sign_out", () => {
    token.set(null);
    location.reload(); // nothing that the token showed stays on the screen
  });
  /** @type {[string, string, boolean | null, (target: string) => string][]} */
  const actions = [
    ["disable_point", "disable_point", null, (target) => `Take ${target} out of use`],
    ["disable_rtu", "disable_rtu", null, (target) => `Take RTU ${target} out of use`],
    ["force_open", "force_status", false, (target) => `Force ${target} open`],
    ["force_closed", "force_status", true, (target) => `Force ${target} closed`],
  ];
  for (const [name, action, closed, title] of actions) {
    on(name, (target) =>
      ask(
        "override",
        async (fields) => {
          const body = { ...fields, action, target, closed, expires_in_s: Number(fields.expires_in_s) };
          await request("overrides", { method: "POST", body });
          done("Done, from the next frame on. Meter health lists the overrides.");
        },
        title(target),
      ),
    );
  }
  on("end", (id) =>
    request(`overrides/${id}`, { method: "DELETE" }).then(
      () => done("The override has ended."),
      (error) => done(causeOf(error)),
    ),
  );
}
