const OPAQUE = /\bE'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|--[^\n]*|\/\*.*?\*\/|(\$(?:[a-z_]\w*)?\$).*?\1/gis;

/** Standard SQL at the same length, with strings, quoted names and comments blanked. */
export function blanked(text: string): string {
  return text.replace(OPAQUE, (token) => ' '.repeat(token.length));
}

/** The same with all that is inside parentheses blanked too. The outermost ones stay. */
export function outline(text: string): string {
  let depth = 0;
  return blanked(text).replace(/[()]|[^()]+/g, (token) => {
    if (token === ')') depth--;
    const shown = depth > 0 ? ' '.repeat(token.length) : token;
    if (token === '(') depth++;
    return shown;
  });
}

/** Without its comments. */
export function uncommented(text: string): string {
  return text.replace(OPAQUE, (token) => (/^(--|\/\*)/.test(token) ? ' ' : token));
}

/** The names and other words of the SQL, without quotes and in lower case. */
export function wordsOf(text: string): string[] {
  const code = text.replace(OPAQUE, (token) => (token.startsWith('"') ? token : ' '));
  return (code.match(/"[^"]*"|[:\p{L}\d_$]+/gu) ?? []).map((word) => word.replaceAll('"', '').toLowerCase());
}
