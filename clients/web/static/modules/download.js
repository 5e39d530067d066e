// A file that the server makes on request.

const KEPT_MS = 60_000;

/**
 * Returns why it failed, or null.
 * @param {string} address
 * @returns {Promise<string | null>}
 */
export async function download(address) {
  const answer = await fetch(address).catch(() => null);
  if (!answer) return "The monitor's server does not answer.";
  const name = answer.headers.get("Content-Disposition")?.split('"')[1];
  if (!name) return answer.ok ? (await answer.json()).error : "The file could not be made.";
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await answer.blob());
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), KEPT_MS);
  return null;
}
