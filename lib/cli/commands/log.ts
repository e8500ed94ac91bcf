import type { AuditEntry } from '../../entry/audit-entry.js';
import { AuditQueryService } from '../../history/audit-query.service.js';
import { typeHint } from '../../history/type-names.js';
import { withTrail } from '../database/open-trail.js';
import { EXIT, type ExitCode } from '../io/exit.js';
import { criteriaOf, type FilterFlags } from '../io/filters.js';
import type { CommonFlags } from '../io/flags.js';
import { report, tell } from '../io/output.js';

export interface LogFlags extends CommonFlags, FilterFlags {
  limit: number;
  order?: 'asc' | 'desc';
  cursor?: string;
  oneline?: boolean;
}

const VALUE_LENGTH = 200;
const FIELDS_SHOWN = 50;

export function run(flags: LogFlags): Promise<ExitCode> {
  const { limit, order, cursor, json, oneline } = flags;
  const criteria = { ...criteriaOf(flags), limit, order, cursor };
  return withTrail(flags, { look: 'log' }, async (trail) => {
    const page = await new AuditQueryService(trail).find(criteria);
    const lines = page.items.flatMap((entry) => [headline(entry), ...(oneline ? [] : details(entry))]);
    const hint = lines.length ? undefined : await typeHint(trail, flags.type);
    await report(json, page, lines.length ? lines : ['No entry matches.', ...(hint ? [hint] : [])]);
    if (page.nextCursor && !json) tell(`There are more. Raise --limit, or add --cursor ${page.nextCursor}`);
    return EXIT.ok;
  });
}

function headline(entry: AuditEntry): string {
  const { entityType, entityId, userId, impersonatorId, outcome, erased } = entry;
  const parts = [
    `#${entry.id}`,
    entry.createdAt.toJSON() ?? 'no valid time',
    entry.event,
    [entityType, entityId].filter((part) => part !== null).join(' '),
    userId !== null && `by ${userId}`,
    impersonatorId !== null && `(impersonated by ${impersonatorId})`,
    outcome !== 'success' && `[${outcome}]`,
    erased.length > 0 && `[erased: ${erased.join(', ')}]`,
  ];
  return parts.filter(Boolean).join('  ');
}

function details({ description, oldValues, newValues, meta }: AuditEntry): string[] {
  const fields = [...new Set([...Object.keys(oldValues ?? {}), ...Object.keys(newValues ?? {})])];
  const changes = fields.slice(0, FIELDS_SHOWN).map((field) => {
    const sides = [oldValues, newValues].filter((values) => values && Object.hasOwn(values, field));
    return `${cut(field)}: ${sides.map((values) => cut(JSON.stringify(values![field]))).join(' -> ')}`;
  });
  const { reason, ...rest } = meta ?? {};
  const others = typeof reason === 'string' ? rest : meta;
  return [
    ...(description ? [cut(description)] : []),
    ...(typeof reason === 'string' ? [`because: ${cut(reason)}`] : []),
    ...changes,
    ...(fields.length > FIELDS_SHOWN ? [`and ${fields.length - FIELDS_SHOWN} more fields`] : []),
    ...(others && Object.keys(others).length ? [`meta: ${cut(JSON.stringify(others))}`] : []),
  ].map((line) => `    ${line}`);
}

function cut(text: string): string {
  if (text.length <= VALUE_LENGTH) return text;
  return `${text.slice(0, VALUE_LENGTH).replace(/[\uD800-\uDBFF]$/, '')}... (--json has all)`;
}
