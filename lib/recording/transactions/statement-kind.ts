/** What a statement of the application means for the entries that its transaction still holds. */
export type StatementKind =
  | 'read'
  | 'write'
  | 'begin'
  | 'commit'
  | 'rollback'
  | 'rollback-to-savepoint'
  /** Savepoints and settings: the transaction stays as open as it was. */
  | 'neutral'
  /** It may end the transaction, as DDL does on MySQL. */
  | 'other';

const LEADING = /^(?:\s|\(|\/\*.*?\*\/|--.*?\n)*/s;
const KINDS: [RegExp, StatementKind][] = [
  [/^(?:select|show|explain)\b/i, 'read'],
  [/^(?:insert|update|delete|with|replace|merge)\b/i, 'write'],
  [
    /^(?:start\s+transaction|begin(?:\s+(?:work|transaction|deferred|immediate|exclusive|isolation|read)\b|\s*;?\s*$))/i,
    'begin',
  ],
  [/^(?:commit|end)(?:\s+(?:work|transaction))?\s*;?\s*$/i, 'commit'],
  [/^(?:rollback|abort)(?:\s+(?:work|transaction))?\s*;?\s*$/i, 'rollback'],
  [/^rollback(?:\s+(?:work|transaction))?\s+to\b/i, 'rollback-to-savepoint'],
  [/^(?:savepoint|release|pragma|set(?!.*autocommit))\b/is, 'neutral'],
  // PostgreSQL's, which no query may precede, as that would fix the snapshot. MySQL's says READ or WRITE, and commits.
  [/^lock\b(?!.*\b(?:read|write)\b)/is, 'neutral'],
];

export function statementKind(text: string): StatementKind {
  if (text === 'COMMIT') return 'commit';
  if (text === 'START TRANSACTION') return 'begin';
  // Several statements in one text: any of them could be a COMMIT.
  if (text.includes(';') && /;\s*\S/.test(text)) return 'other';
  if (text.startsWith('SELECT ')) return 'read';
  if (text.startsWith('INSERT ') || text.startsWith('UPDATE ')) return 'write';
  const start = text.replace(LEADING, '');
  return KINDS.find(([pattern]) => pattern.test(start))?.[1] ?? 'other';
}
