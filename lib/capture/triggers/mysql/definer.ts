import type { Connection } from '../../../storage/dialect.js';
import { mysql } from '../../../storage/dialects/mysql/dialect.js';
import { raw } from '../../../storage/sql.js';

const NAME = /`(?:[^`]|``)*`|"(?:[^"]|"")*"|[^\s`".@]+/.source;
const TRIGGER_RIGHT = new RegExp(
  `^GRANT (?:ALL PRIVILEGES|[^\`"]*\\bTRIGGER\\b[^\`"]*) ON (${NAME})\\.\\* TO (${NAME})(@?)`,
);

/** A grant names its databases by a pattern, as LIKE does. */
function covers(pattern: string, database: string): boolean {
  const source = pattern
    .replace(/^[`"]|[`"]$/g, '')
    .replace(/\\?./g, (part) =>
      part === '%' ? '.*' : part === '_' ? '.' : part.at(-1)!.replace(/\W/, '\\$&'),
    );
  return pattern === '*' || new RegExp(`^${source}$`).test(database);
}

/**
 * What comes between CREATE and TRIGGER. MariaDB runs a trigger without its owner's roles. One that is made by the
 * rights of a role must belong to that role, or it would make every write of another user fail.
 */
export async function definerClause(connection: Connection, database: string): Promise<string> {
  const [row] = await connection.rows(raw('SELECT COALESCE(/*M! CURRENT_ROLE(), */ NULL, NULL)'));
  const role = row![0];
  if (role === null) return '';
  const holders = (await connection.rows(raw('SHOW GRANTS'))).flatMap(([grant]) => {
    const [, on, to, host] = TRIGGER_RIGHT.exec(String(grant)) ?? [];
    return on && covers(on, database) ? [host || to!.includes('PUBLIC') ? 'user' : 'role'] : [];
  });
  return holders.length && !holders.includes('user') ? `DEFINER = ${mysql.quote(String(role))} ` : '';
}
