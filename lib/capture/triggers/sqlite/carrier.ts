import type { Tables } from '../../../storage/layout.js';
import { raw } from '../../../storage/sql.js';
import type { InboxRow } from '../../../storage/tables/inbox-table.js';
import type { Carrier, SealClaim } from '../trigger-dialect.js';

interface Handle {
  function(name: string, options: { varargs: true }, fn: (...args: unknown[]) => string | null): void;
  exec(text: string): void;
}

const bindingOf = ({ id, oldRow, newRow }: Pick<InboxRow, 'id' | 'oldRow' | 'newRow'>): string =>
  JSON.stringify([id, oldRow, newRow]);

/**
 * The triggers in the file call no function of the application, so that any program can write. A temporary
 * trigger, which only this connection has, adds the token. A file has no sessions, so it is bound to its row.
 */
export function carrier(tables: Tables): Carrier {
  const [name, inbox] = [`${tables.prefix}capture_context`, tables.path('inbox')];
  const armed = new WeakSet<object>();
  let current: SealClaim | undefined;
  let statement = 0;

  const temporary = [
    `CREATE TEMP TRIGGER IF NOT EXISTS "${name}" AFTER INSERT ON main.${inbox} WHEN NEW.fields IS NOT NULL BEGIN
      UPDATE ${inbox} SET context = "${name}"(NEW.id, NEW.old_row, NEW.new_row) WHERE id = NEW.id; END`,
    `CREATE TEMP TRIGGER IF NOT EXISTS "${name}_twins" BEFORE INSERT ON main.${tables.path('twins')} BEGIN SELECT RAISE(IGNORE); END`,
  ];

  return {
    prepare(given) {
      const handle = given as Handle;
      if (!armed.has(handle)) {
        handle.function(
          name,
          { varargs: true },
          (id, oldRow, newRow) =>
            current?.(bindingOf({ id: String(id), oldRow, newRow } as InboxRow), { statement }) ?? null,
        );
        armed.add(handle);
      }
      handle.exec(temporary.join(';'));
    },
    async carry(_handle, { seal }, send) {
      const outer = current;
      current = seal;
      statement++;
      try {
        return await send();
      } finally {
        current = outer;
      }
    },
    steering: [],
    // A statement that ignores a conflict leaves the row that it had kept.
    beforeDrain: (connection) => connection.run(raw(`DELETE FROM ${tables.path('before')}`)),
    childrenFirst: true,
    binding: bindingOf,
  };
}
