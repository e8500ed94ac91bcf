import type { AuditEntry, Values } from '../../entry/audit-entry.js';
import { canonicalJson } from '../../entry/canonical-json.js';
import { escaped, grouped, timeText } from './html.js';
import { tableLines } from './summary.js';

/** A longer value would fill pages. The receipt has all of it. */
const LONGEST_SHOWN = 2000;

const ERASED_PARTS = { actor: 'address and browser', personal: 'personal values', values: 'all values' };

const FACTS = [
  ['userId', 'User'],
  ['userType', 'User type'],
  ['impersonatorId', 'Impersonated by'],
  ['tenantId', 'Tenant'],
  ['formerEntityId', 'Former id'],
  ['ipAddress', 'Address'],
  ['path', 'Path'],
] as const;

function shortened(text: string): string {
  if (text.length <= LONGEST_SHOWN) return escaped(text);
  const start = text.slice(0, LONGEST_SHOWN).replace(/[\uD800-\uDBFF]$/, '');
  return `${escaped(start)}<i> and ${grouped(text.length - start.length)} more characters</i>`;
}

/** Isolated, so that text which runs from right to left does not move its neighbours. */
const inline = (text: string): string => `<bdi>${shortened(text)}</bdi>`;

function cell(values: Values, field: string): string {
  if (!Object.hasOwn(values, field)) return '';
  const value = values[field];
  if (value === null || value === '') return `<i>${value === null ? 'null' : 'empty'}</i>`;
  return typeof value === 'string' ? shortened(value) : `<code>${shortened(canonicalJson(value))}</code>`;
}

/** A side that the entry lacks gets no column. */
function valueTable(label: string, given: Record<string, Values | null>): string[] {
  const columns = [label, ...Object.keys(given).filter((name) => given[name])];
  const sides = Object.values(given).filter((values) => values !== null);
  const fields = [...new Set(sides.flatMap((values) => Object.keys(values)))].sort();
  return tableLines(
    columns,
    fields.map((field) => [shortened(field), ...sides.map((values) => cell(values, field))]),
  );
}

/** One entry as a report shows it. `proof` is HTML that says what vouches for it. */
export function entryLines(entry: AuditEntry, proof: string): string[] {
  const { entityType, entityId, description, outcome, erased } = entry;
  const what = [entry.event, entityType, entityId].flatMap((part) => (part === null ? [] : [inline(part)]));
  const facts = [
    timeText(entry.createdAt.toJSON() ?? 'No valid time'),
    ...FACTS.flatMap(([field, label]) => (entry[field] === null ? [] : [`${label} ${inline(entry[field])}`])),
  ];
  const { reason, ...details } = entry.meta ?? {};
  const hasReason = typeof reason === 'string';
  return [
    `<article><h3>Entry ${escaped(entry.id)}: ${what.join(' ')}${outcome === 'success' ? '' : ` (${inline(outcome)})`}</h3>`,
    `<p class="facts">${facts.join(' &#183; ')}</p>`,
    ...(description === null ? [] : [`<p>${inline(description)}</p>`]),
    ...(hasReason ? [`<p><b>Reason:</b> ${inline(reason)}</p>`] : []),
    ...valueTable('Field', { Before: entry.oldValues, After: entry.newValues }),
    ...valueTable('Detail', { Value: hasReason ? details : entry.meta }),
    ...(erased.length
      ? [`<p><b>Erased:</b> ${erased.map((part) => ERASED_PARTS[part]).join(', ')}</p>`]
      : []),
    `${proof}</article>`,
  ];
}
