// A report is checked by writing it again, so nothing here may depend on a locale or a Unicode version.
// It is all ASCII, which no editor, code page or normalisation changes.

/* eslint-disable no-control-regex, no-misleading-character-class -- exactly these are meant */
/** Characters that show nothing or reorder their neighbours, and so could make one value pass for another. */
const HIDDEN =
  /[\x00-\x08\x0b-\x1f\x7f-\x9f\xad\u034f\u061c\u115f\u1160\u180e\u200b\u200e\u200f\u2028-\u202e\u2060-\u206f\u3164\ud800-\udfff\ufdd0-\ufdef\ufeff\uffa0\ufff9-\ufffb\ufffe\uffff\u{e0000}-\u{e007f}]/u;
/* eslint-enable */
const NOT_PLAIN = /\r\n|[^ -~]|["&'<>]/gu;

const hex = (code: number): string => code.toString(16).toUpperCase().padStart(4, '0');

/** Text as HTML on one line. A hidden character is shown as its code. */
export function escaped(text: string): string {
  return text.replace(NOT_PLAIN, (character) => {
    if (character === '\r\n') return '&#10;';
    const code = character.codePointAt(0)!;
    return HIDDEN.test(character) ? `<mark>U+${hex(code)}</mark>` : `&#${code};`;
  });
}

/** `12,345`. */
export function grouped(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}

export function entries(count: number): string {
  return `${grouped(count)} ${count === 1 ? 'entry' : 'entries'}`;
}

/** An ISO 8601 time in UTC, as people write it. */
export function timeText(iso: string): string {
  return iso.replace(/^(.{10})T(.{8})(?:\.\d+)?Z$/, '$1 $2 UTC');
}

type DataKind = 'summary' | 'receipt' | 'unproven' | 'signature';

const dataStart = (kind: DataKind): string => `<script type="application/json" class="${kind}">`;
const DATA_END = '</script>';

/** JSON that a browser neither shows nor runs, and that nothing in it can end. */
export function dataLine(kind: DataKind, value: unknown): string {
  const json = JSON.stringify(value).replace(/[^ -~]|[<>&]/g, (unit) => `\\u${hex(unit.charCodeAt(0))}`);
  return dataStart(kind) + json + DATA_END;
}

/** Undefined unless the line holds JSON of this kind. */
export function dataIn(line: string, kind: DataKind): unknown {
  if (!line.startsWith(dataStart(kind)) || !line.endsWith(DATA_END)) return undefined;
  try {
    return JSON.parse(line.slice(dataStart(kind).length, -DATA_END.length));
  } catch {
    return undefined;
  }
}
