// Forms in a dialog, which stays open with what was typed if the service refuses.

import { byId, isEnabled, onSubmit, render, setEnabled } from "./dom.js";

// Gives the function that opens the dialog. Its argument goes to `submit`, after the form's fields.
export function submitting(dialog, submit) {
  const [form, problem, button] = ["form", ".notice", ".primary"].map((part) => dialog.querySelector(part));
  let subject;
  dialog.querySelector("[type=button]").addEventListener("click", () => dialog.close());
  onSubmit(form, async () => {
    if (!isEnabled(button)) return;
    setEnabled(button, false);
    button.classList.add("busy");
    render(problem);
    try {
      await submit(Object.fromEntries(new FormData(form)), subject);
      dialog.close();
      form.reset();
    } catch (error) {
      render(problem, error.message);
      // A failure must be seen even if the dialog was dismissed while it waited.
      if (!dialog.open && !byId("app").hidden) dialog.showModal();
    } finally {
      setEnabled(button, true);
      button.classList.remove("busy");
    }
  });
  return (about) => {
    subject = about;
    render(problem);
    dialog.showModal();
  };
}
