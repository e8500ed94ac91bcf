import type { Catalog } from '../capture/plan/catalog.js';
import { suggest } from '../entry/checks.js';
import type { Sessions } from '../recording/transactions/sessions.js';
import type { Database } from '../storage/database.js';
import type { Connection } from '../storage/dialect.js';
import { sql } from '../storage/sql.js';

/** More than any application has. It keeps free-form types of events from making this slow. */
const MOST_TYPES = 1000;

/** The types that entries have, each found by one step in their index. */
export async function recordedTypes({ tables }: Database, connection: Connection): Promise<string[]> {
  const types: string[] = [];
  while (types.length < MOST_TYPES) {
    const [row] = await connection.rows(
      sql`SELECT e.entity_type FROM ${tables.logs} e WHERE e.entity_type > ${types.at(-1) ?? ''} ORDER BY e.entity_type LIMIT 1`,
    );
    if (!row) break;
    types.push(String(row[0]));
  }
  return types;
}

export function auditedTypes(catalog: Catalog): string[] {
  return [...catalog.entities.values()].filter(({ rules }) => rules.audited).map(({ rules }) => rules.type);
}

/** `Did you mean ...?` for a name that is none of the known ones and nearly one of them; otherwise empty. */
export function nearType(name: string, known: readonly string[]): string {
  if (known.includes(name)) return '';
  const sameLetters = known.filter((type) => type.toLowerCase() === name.toLowerCase());
  const advice = suggest(name, [...sameLetters, ...known]);
  return advice.startsWith('Did you mean') ? advice : '';
}

/** The same for the names among `given`, against the entities and all that the trail has. */
export async function typeHint(
  parts: { catalog: Catalog; database: Database; sessions: Sessions },
  given: unknown,
): Promise<string | undefined> {
  const { catalog, database, sessions } = parts;
  const names = [given]
    .flat()
    .filter((type): type is string => typeof type === 'string' && !catalog.find(type));
  if (!names.length) return undefined;
  const known = [
    ...auditedTypes(catalog),
    ...(await sessions.read((connection) => recordedTypes(database, connection))),
  ];
  const name = names.find((each) => nearType(each, known));
  return name === undefined
    ? undefined
    : `No entity or entry has the type ${JSON.stringify(name)}. ${nearType(name, known)}`;
}
