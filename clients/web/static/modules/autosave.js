// A form that is saved as it is typed.

/**
 * One save is on its way at a time, so that an older text cannot overtake a newer one.
 * @param {HTMLFormElement} form
 * @param {(values: Record<string, FormDataEntryValue>) => Promise<unknown>} save Gives null if it failed.
 */
export function autosave(form, save) {
  let unsaved = false;
  let waiting = false;
  let saving = Promise.resolve();

  async function send() {
    waiting = false;
    const saved = await save(Object.fromEntries(new FormData(form)));
    unsaved = waiting || !saved;
  }

  function flush() {
    if (unsaved && !waiting) {
      waiting = true;
      saving = saving.then(send);
    }
    return saving;
  }

  form.addEventListener("input", () => {
    unsaved = true;
    flush();
  });
  form.addEventListener("submit", (event) => event.preventDefault());
  addEventListener("pagehide", () => unsaved && send());

  /** Show what is stored, unless the form holds something newer. @param {Record<string, string | number | null>} stored */
  function show(stored) {
    if (unsaved || form.contains(document.activeElement)) return;
    for (const field of form.elements) {
      if ("name" in field && "value" in field) field.value = stored[String(field.name)] ?? "";
    }
  }

  return { flush, show };
}
