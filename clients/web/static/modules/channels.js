// A rig has more channels than can be drawn at once. They are shown a group, or eight others, at a time.

const AT_ONCE = 8;

/**
 * @typedef {{channels: string[], groups: Record<string, number[]>}} Source
 * @typedef {{title: string, group: string | null, columns: number[]}} Page
 */

/**
 * @param {Source} source
 * @returns {Page[]}
 */
function pagesOf({ channels, groups }) {
  /** @type {Page[]} */
  const pages = Object.entries(groups).map(([group, columns]) => ({ title: group || "EMG", group, columns }));
  pages.sort((a, b) => a.columns[0] - b.columns[0]);
  for (let first = Object.values(groups).flat().length; first < channels.length; first += AT_ONCE) {
    const names = channels.slice(first, first + AT_ONCE);
    const title = names.length > 1 ? `${names[0]} to ${names.at(-1)}` : names[0];
    pages.push({ title, group: null, columns: names.map((_, k) => first + k) });
  }
  return pages;
}

/**
 * The page that is chosen in `select`, which is filled at the first call.
 * @param {HTMLSelectElement} select
 * @param {Source} source
 */
export function chosenPage(select, source) {
  const pages = pagesOf(source);
  if (select.length !== pages.length) {
    select.replaceChildren(...pages.map(({ title, columns }) => new Option(title, String(columns[0]))));
    select.hidden = pages.length < 2;
  }
  return pages[select.selectedIndex];
}
