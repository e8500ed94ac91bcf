import type { AuditEntry } from '../entry/audit-entry.js';

/** Excel holds 32,767 characters in a cell. It reads the rest as new cells, which could be formulas. */
const CELL_LENGTH = 32_000;
const SIGN = '[=+\\-@＝＋－＠]';
const FORMULA = new RegExp(`^(?:[\\t\\r\\n]|[\\s\\p{C}]*${SIGN})`, 'u');
/** An item of a JSON array, where no escape can stand. */
const NEGATIVE_ITEM = '(?<=,)-\\d[\\d.]{0,30}(?:e[+-]\\d+)?[,\\]]';
/** Only the cell's closing quote follows it, so it starts no formula. */
const LAST_NUMBER = '-\\d[\\d.]{0,30}$';

const escaped = (char: string): string => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;

/**
 * Writes values so that no spreadsheet finds a formula in them. One that expects another delimiter
 * ignores the quotes, and begins a cell after each of its own and after each line break.
 */
export function cellWriter(delimiter: string): (value: AuditEntry[keyof AuditEntry]) => string {
  const inner = `${SIGN}(?<=[${',;\t\r\n'.replace(delimiter, '')}][\\s\\p{C}"]*.)`;
  const inText = new RegExp(`(?!${LAST_NUMBER})${inner}`, 'gu');
  const inJson = new RegExp(`(?!${NEGATIVE_ITEM})${inner}`, 'gu');
  return (value) => {
    if (value === null) return '';
    if (value instanceof Date) return value.toJSON() ?? '';
    if (Array.isArray(value)) return value.join(' ');
    const isJson = typeof value === 'object';
    const whole = isJson ? JSON.stringify(value) : String(value);
    const start = whole.slice(0, CELL_LENGTH + 1);
    let text = isJson ? start.replace(inJson, escaped) : start.replace(inText, "'$&");
    if (text.length > CELL_LENGTH) {
      text = `${text.slice(0, CELL_LENGTH).replace(/[\uD800-\uDBFF]$/, '')}…[cut from ${whole.length} characters]`;
    }
    return FORMULA.test(text) ? `'${text}` : text;
  };
}
