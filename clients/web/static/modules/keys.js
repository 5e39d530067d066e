// Whether a key belongs to the control that has the focus, or is one of the page's shortcuts.

const MOVING = ["ArrowUp", "ArrowDown", "ArrowLeft", "ArrowRight", "Home", "End", "PageUp", "PageDown"];

/** @param {KeyboardEvent} event */
export function belongsToControl({ target, key }) {
  if (target instanceof HTMLTextAreaElement) return true;
  if (target instanceof HTMLSelectElement) return key === " " || MOVING.includes(key);
  if (!(target instanceof HTMLInputElement)) return false;
  return target.type === "checkbox" ? key === " " : target.type !== "range";
}

/**
 * A list would take a typed character for a choice, so that the shortcut 2 would give the grade 2+.
 * @param {KeyboardEvent} event
 */
export function wouldChoose({ target, key }) {
  return target instanceof HTMLSelectElement && key.length === 1;
}
