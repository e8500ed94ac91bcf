import type { Catalog } from '../../capture/plan/catalog.js';
import { fieldKey } from '../../capture/plan/field-keys.js';
import { ERASED, REDACTED } from '../../entry/audit-entry.js';
import { PERSONAL, parseValues, type EntryRow } from '../../entry/entry-row.js';
import { SYSTEM_TYPE } from '../../entry/system-entries.js';
import { ENTITY_ID_LENGTH, NAME_LENGTH, fitText } from '../../entry/text.js';
import { recordedTypes } from '../../history/type-names.js';
import type { Database } from '../../storage/database.js';
import type { Connection } from '../../storage/dialect.js';
import { raw, sql } from '../../storage/sql.js';
import { combine, ofEntityId, ofTypes } from '../../storage/tables/conditions.js';
import type { Person } from './subject-trail.js';

const UNREADABLE: unknown[] = [null, PERSONAL, REDACTED, ERASED];
const MOST_NAMES = 20;

function listed(names: Iterable<string>): string {
  const all = [...names].sort().map((name) => JSON.stringify(name));
  return [...all.slice(0, MOST_NAMES), ...(all.length > MOST_NAMES ? ['and more'] : [])].join(', ');
}

/** What an erasure leaves because today's entities cannot say whether it is the person's, or is personal. */
export class Leftovers {
  private readonly fields = new Set<string>();

  constructor(
    private readonly parts: { database: Database; catalog: Catalog },
    private readonly person: Person,
  ) {}

  /** For each entry of the record that keeps its values. */
  note({ kind, oldValues, newValues }: EntryRow): void {
    // A tool that has no entities would take every field for one that is gone.
    if (kind !== 'change' || !this.parts.catalog.entities.size) return;
    for (const values of [oldValues, newValues]) {
      for (const [key, value] of Object.entries(parseValues(values) ?? {}))
        if (!UNREADABLE.includes(value)) this.fields.add(key);
    }
  }

  async warnings(connection: Connection): Promise<string[]> {
    const { types, entityId } = this.person;
    if (entityId === null) return [];
    const record = `${types[0]} ${JSON.stringify(entityId)}`;
    const gone = [...this.fields].filter((key) => !this.isField(key));
    const isEntity = this.parts.catalog.find(types[0]) !== undefined;
    const names = isEntity ? await this.orphanedTypes(connection, entityId) : [];
    const warnings: string[] = [];
    if (gone.length) {
      const [cause, fix] = isEntity
        ? [`${types[0]} no longer has`, ', or name a renamed field in "formerNames"']
        : ['no entity of that name has any more', ''];
      warnings.push(
        `Entries of ${record} keep the values of ${listed(gone)}, which ${cause}. If they are personal, erase with allValues: true${fix}.`,
      );
    }
    if (names.length) {
      warnings.push(
        `Entries with the id of ${record} stand under ${listed(names)}, which no entity is called any more, and were left. If that was its name, erase under that name too, with allValues: true.`,
      );
    }
    return warnings;
  }

  private isField(key: string): boolean {
    return this.person.types.some((type) => {
      const rules = this.parts.catalog.find(type)?.rules;
      if (!rules) return false;
      const now = rules.currentName(key);
      const fields = [
        ...rules.columns.map(fieldKey),
        ...rules.metadata.relations.map(({ propertyPath }) => propertyPath),
      ];
      return fields.some((field) => field === now || field.startsWith(`${now}.`));
    });
  }

  /** The types that no entity has, under which changes to a record with this key still have values. */
  private async orphanedTypes(connection: Connection, entityId: string): Promise<string[]> {
    const { database, catalog } = this.parts;
    const current = [...catalog.entities.values()].map(({ rules }) => fitText(rules.type, NAME_LENGTH));
    const types = (await recordedTypes(database, connection)).filter(
      (type) => type !== SYSTEM_TYPE && !current.includes(type),
    );
    if (!types.length) return [];
    const where = combine('AND', [
      ofTypes(types),
      ofEntityId(fitText(entityId, ENTITY_ID_LENGTH)),
      raw("e.kind = 'change' AND COALESCE(e.personal_values, e.old_values, e.new_values) IS NOT NULL"),
      ...(this.person.tenancy?.bounds ?? []),
    ]);
    const rows = await connection.rows(
      sql`SELECT DISTINCT e.entity_type FROM ${database.tables.logs} e WHERE ${where}`,
    );
    return rows.map(([type]) => String(type));
  }
}
