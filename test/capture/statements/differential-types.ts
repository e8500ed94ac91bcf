import type { EntitySchemaColumnOptions } from 'typeorm';
import type { DatabaseName } from '../../support/databases.js';

export interface ColumnType {
  column: EntitySchemaColumnOptions;
  /** As an application gives them. Some are spelled in another way than the database does, or get rounded. */
  values: unknown[];
  /** The database has no primary key of this type. */
  valueOnly?: boolean;
}

const key = (type: string, values: unknown[], more: object = {}): ColumnType => ({
  column: { type, ...more } as EntitySchemaColumnOptions,
  values,
});
const value = (...args: Parameters<typeof key>): ColumnType => ({ ...key(...args), valueOnly: true });

const WORDS = ['a', 'B', "it's \\ :x ? $1", 'é😀', 'c '];
const WHOLE = [1, 2, -3, 40, 0];
const BIG = ['9007199254740992', '9007199254740993', '-5', '07'];
const DECIMALS = ['1.5', 2, '-0.25', '3.456'];
const SINGLES = [52.52, 1234567, 1234568, 1e-7, -0.1];
const DOUBLES = [0.1 + 0.2, 0.3, 1766000000123456, 1766000000123457, 1e300];
const TIMES = [
  '2024-03-31T01:30:59.999Z',
  '2001-02-03T04:05:06Z',
  '1999-12-31T23:00:00.5Z',
  '2030-01-01T00:00:00Z',
].map((iso) => new Date(iso));
const DAYS = ['2024-02-29', '2001-02-03', '1999-12-31', '2030-01-01'];
const HOURS = ['13:14:15', '01:02:03', '23:59', '00:00:00.4'];
const BYTES = ['00ff', '27', '5c00', 'c3a9aa'].map((hex) => Buffer.from(hex, 'hex'));
const DOCUMENTS = [{ a: 1 }, { a: 2, b: [1, null, "'"] }, { c: { d: 'é' } }, { e: 0.5 }];
const LISTS = [['a'], ['a', 'b'], ['b', 'c'], ['c']];
const UUIDS = ['a', 'B', 'c', 'd'].map((digit) => `6f1e1c9e-0000-4000-8000-00000000000${digit}`);
const ENUM = { enum: ['z', 'a', '1', 'm'] };
const DECIMAL = { precision: 10, scale: 2 };

const EVERYWHERE = [
  key('int', WHOLE),
  key('int', [1, 2, 3, 4], { generated: 'increment' }),
  key('smallint', WHOLE),
  key('bigint', BIG),
  key('decimal', DECIMALS, DECIMAL),
  key('double precision', DOUBLES),
  key('boolean', [true, false]),
  key('varchar', WORDS, { length: 40 }),
  key('date', DAYS),
  key('time', HOURS),
  key('simple-enum', ENUM.enum, ENUM),
  value('simple-array', LISTS),
  value('simple-json', DOCUMENTS),
];

const RANGES = ['[2001-02-03,2001-03-04)', '[2001-03-02,2002-01-01)', '[2020-01-01,)', 'empty'];
const INTERVALS = ['1 day', '-1 day +2 hours', '1 year 2 mons', '90 minutes'];

export const TYPES: Record<DatabaseName, ColumnType[]> = {
  sqlite: [
    ...EVERYWHERE,
    key('text', WORDS),
    key('real', SINGLES),
    key('float', [0.1, 1 / 3, 5e-324, 1.7976931348623157e308]),
    key('numeric', DECIMALS),
    key('datetime', TIMES),
    key('blob', BYTES),
    key('json', DOCUMENTS),
  ],
  postgres: [
    ...EVERYWHERE,
    key('text', WORDS),
    key('char', ['a', 'b ', 'cd', 'é'], { length: 3 }),
    key('real', SINGLES),
    key('money', ['1.50', '2', '-0.25', '1000.01']),
    key('timestamp', TIMES),
    key('timestamp', TIMES, { precision: 0 }),
    key('timestamptz', TIMES),
    key('timetz', ['13:14:15+02', '01:02:03+00', '23:59-05', '00:00:00+00']),
    key('interval', INTERVALS),
    key('bytea', BYTES),
    key('uuid', UUIDS),
    key('jsonb', DOCUMENTS),
    key('inet', ['10.0.0.1', '10.0.0.1/8', '::1', '2001:DB8::1']),
    key('cidr', ['10.0.0.0/8', '10.1/16', '::/0', '192.168.0.0/24']),
    key('macaddr', ['08:00:2b:01:02:03', '08-00-2B-01-02-04', '0800.2b01.0205', '08002b010206']),
    key('bit', ['101', '000', '111', '010'], { length: 3 }),
    key('varbit', ['1', '01', '001', '10']),
    key('tsvector', ['a b', 'c a', 'd:1', 'e']),
    key('tsquery', ['a & b', 'c', '!d', 'e | f']),
    key('int4range', ['[1,5)', '[1,5]', '(7,)', 'empty']),
    key('numrange', ['[1.5,2)', '[1,5]', '(7,)', 'empty']),
    key('daterange', RANGES),
    key('tsrange', RANGES),
    key('tstzrange', [
      '["2001-02-03 00:00+00",)',
      '["2001-03-02 00:00+02",)',
      '(,"2020-01-01 00:00+00")',
      'empty',
    ]),
    key('int', [[1], [1, 2], [2, null], []], { array: true }),
    key('text', [['a,b'], ['"', '\\'], ['NULL'], []], { array: true }),
    value('real', [SINGLES, [0.1], []], { array: true }),
    value('interval', [INTERVALS, ['1 day'], []], { array: true }),
    value('timestamptz', [TIMES, [TIMES[0]], []], { array: true }),
    value('json', DOCUMENTS),
    value('xml', ['<a/>', '<b>é</b>', 'text']),
    value('point', ['(1,2)', '(0.30000000000000004,2)', '(0.3,2)']),
    value('line', ['{1,2,3}', '{1,0.30000000000000004,3}', '{1,0.3,3}']),
    value('lseg', ['[(1,2),(3,4)]', '[(0,0),(1,1)]']),
    value('box', ['(3,4),(1,2)', '(1,1),(0,0)']),
    value('path', ['[(1,2),(3,4)]', '((0,0),(1,1),(2,0))']),
    value('polygon', ['((0,0),(1,1),(2,0))', '((0,0),(1,2),(2,0))']),
    value('circle', ['<(1,2),3>', '<(1,2),0.30000000000000004>']),
  ],
  mariadb: [
    ...EVERYWHERE,
    key('tinyint', WHOLE),
    key('mediumint', [1, 2, 3, 16_777_215], { unsigned: true }),
    key('float', SINGLES),
    key('float', [52.52, 1.005, -3, 0.1], { precision: 7, scale: 2 }),
    key('char', ['a', 'b ', 'cd', 'é'], { length: 3 }),
    key('varchar', ['a', 'A', 'é', 'e'], { length: 9, charset: 'latin1', collation: 'latin1_bin' }),
    key('datetime', TIMES),
    key('datetime', TIMES, { precision: 6 }),
    key('timestamp', TIMES, { precision: 3 }),
    key('year', [2001, 1999, 24, 2155]),
    key('bit', [1, 2, 5, Buffer.from([200])], { precision: 8 }),
    key('binary', BYTES, { length: 4 }),
    key('varbinary', BYTES, { length: 4 }),
    key('enum', ENUM.enum, ENUM),
    key('set', [['a'], ['a', 'z'], ['m', 'a'], ['z']], ENUM),
    key('uuid', UUIDS),
    key('inet4', ['10.0.0.1', '10.0.0.2', '1.2.3.4', '0.0.0.0']),
    key('inet6', ['::1', '2001:DB8::1', '2001:db8:0:0:0:0:0:2', '::']),
    value('text', WORDS),
    value('blob', BYTES),
    value('json', DOCUMENTS),
    value('point', ['POINT(1 2)', 'POINT(0.5 2)']),
    value('geometry', ['POINT(1 2)', 'LINESTRING(0 0,1 1)']),
  ],
};

/** Statements that change how a session writes values, or what it returns. */
export const SETTINGS: Record<DatabaseName, string[]> = {
  sqlite: ['PRAGMA reverse_unordered_selects = ON', 'PRAGMA recursive_triggers = ON'],
  postgres: [
    'SET extra_float_digits = -3',
    "SET DateStyle = 'SQL, DMY'",
    'SET IntervalStyle = sql_standard',
    "SET TimeZone = 'Asia/Kathmandu'",
    'SET bytea_output = escape',
    'SET standard_conforming_strings = off',
    'SET enable_seqscan = off',
  ],
  mariadb: [
    "SET time_zone = '+05:45'",
    "SET sql_mode = 'PAD_CHAR_TO_FULL_LENGTH,ANSI_QUOTES,STRICT_ALL_TABLES'",
    "SET sql_mode = 'SIMULTANEOUS_ASSIGNMENT,NO_AUTO_VALUE_ON_ZERO,TIME_ROUND_FRACTIONAL'",
    'SET sql_select_limit = 1',
    'SET auto_increment_increment = 3',
    'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
  ],
};

export const USUAL_SETTINGS: Record<DatabaseName, string[]> = {
  sqlite: ['PRAGMA reverse_unordered_selects = OFF', 'PRAGMA recursive_triggers = OFF'],
  postgres: ['RESET ALL'],
  mariadb: [
    'SET time_zone = DEFAULT, sql_mode = DEFAULT, sql_select_limit = DEFAULT, auto_increment_increment = DEFAULT',
    'SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ',
  ],
};
