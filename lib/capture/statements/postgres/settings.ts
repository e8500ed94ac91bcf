import { hasTimeZone, type ColumnShape } from '../../plan/column-kind.js';

/** A setting of the session that alters how a type is written. */
interface Setting {
  name: string;
  usual: string;
  /** The condition, after the setting's value, that it writes the type as `usual` does. */
  isUsual: string;
  alters(shape: ColumnShape): boolean;
}

const GEOMETRIC = /^(point|line|lseg|box|path|polygon|circle|cube)$/;

const SETTINGS: Setting[] = [
  {
    name: 'extra_float_digits',
    usual: '1',
    isUsual: "IN ('1', '2', '3')",
    alters: ({ kind, type }) => kind === 'float' || GEOMETRIC.test(type),
  },
  {
    name: 'IntervalStyle',
    usual: 'postgres',
    isUsual: "= 'postgres'",
    alters: ({ type }) => type === 'interval',
  },
  {
    name: 'DateStyle',
    usual: 'ISO',
    isUsual: "LIKE 'ISO%'",
    alters: ({ type }) => /^(ts|tstz|date)(multi)?range$/.test(type),
  },
  {
    name: 'TimeZone',
    usual: 'UTC',
    isUsual: "IN ('UTC', 'Etc/UTC')",
    alters: ({ type, isArray }) => /^tstz(multi)?range$/.test(type) || (isArray && hasTimeZone(type)),
  },
  {
    name: 'bytea_output',
    usual: 'hex',
    isUsual: "= 'hex'",
    alters: ({ kind, isArray }) => isArray && kind === 'binary',
  },
];

/**
 * `read(value)` as it is under the usual settings. Where a session has others, the expression changes
 * them for as long as it takes to read the value: the elements of an array are evaluated in order.
 */
export function underUsualSettings(
  shape: ColumnShape,
  value: string,
  read: (value: string) => string,
): string {
  const settings = SETTINGS.filter((setting) => setting.alters(shape));
  if (!settings.length) return read(value);
  const set = (name: string, to: string): string => `set_config('${name}', ${to}, true)`;
  const get = (name: string): string => `current_setting('${name}')`;
  const each = (sql: (setting: Setting) => string, separator: string): string =>
    settings.map(sql).join(separator);
  const keep = each(({ name }) => set(`audit_chain.${name}`, get(name)), ', ');
  // With the change inside it, the planner cannot turn a constant into text beforehand.
  const changed = `CASE WHEN ${each(({ name, usual }) => set(name, `'${usual}'`), ' || ')} IS NOT NULL THEN ${value} END`;
  const putBack = each(({ name }) => set(name, get(`audit_chain.${name}`)), ', ');
  const usual = each(({ name, isUsual }) => `${get(name)} ${isUsual}`, ' AND ');
  return `CASE WHEN ${usual} THEN ${read(value)} ELSE (ARRAY[${keep}, ${read(changed)}, ${putBack}])[${settings.length + 1}] END`;
}
