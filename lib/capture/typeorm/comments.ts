/** MySQL runs what is in a comment that begins with `!` or `M!`. */
const COMMENT = /\/\*(?!M?!).*?\*\/|--.*?(?:\n|$)/gs;

export type Commenting = (text: string) => string;

export const uncommented: Commenting = (text) => text;

/**
 * Tracing libraries add comments to a statement. Returns how to add them to the text that is sent in
 * its place; undefined if `text` differs from `built` in more than that.
 */
export function commenting(built: string, text: string): Commenting | undefined {
  if (text === built) return uncommented;
  const around = text.split(built);
  if (around.length !== 2 || around.some((part) => /[^\s;]/.test(part.replace(COMMENT, ''))))
    return undefined;
  const [before, after] = around.map((part) =>
    (part.match(COMMENT) ?? [])
      .map((each) => (each.startsWith('--') ? `${each.trimEnd()}\n` : each))
      .join(' '),
  );
  return (sent) => [before, sent, after].filter(Boolean).join(' ');
}
