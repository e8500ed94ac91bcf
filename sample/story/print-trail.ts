import type { AuditEntry } from 'nestjs-audit-chain';

function details({ kind, oldValues, newValues, description, meta, context }: AuditEntry): string[] {
  const show = (value: unknown): string => JSON.stringify(value);
  const diffs = Object.keys({ ...oldValues, ...newValues }).map((field) => {
    const sides = [oldValues, newValues].flatMap((values) => (values ? [show(values[field])] : []));
    return `${field}: ${sides.join(' -> ')}`;
  });
  const call =
    kind === 'call'
      ? [`${String(meta?.method)} ${String(meta?.url)} answered ${show(meta?.statusCode)}`]
      : [];
  return [
    ...(description ? [description] : []),
    ...(kind === 'change' && meta?.reason ? [`because: ${show(meta.reason)}`] : []),
    ...call,
    ...diffs,
    ...(context ? [`context: ${show(context)}`] : []),
  ];
}

function origin({ path, userId, userType }: AuditEntry): string {
  if (userType === 'database') return 'Raw SQL, by another program';
  return `${path ?? '(an erasure, which keeps no path)'}, by ${userId ?? 'nobody known'}`;
}

/** One line for each entry. */
export function printHistory(entries: readonly AuditEntry[]): void {
  for (const { sequence, event, entityType, entityId, meta } of entries) {
    const reason = typeof meta?.reason === 'string' ? [`(${meta.reason})`] : [];
    console.log(`    #${sequence}`, event, entityType, entityId, ...reason);
  }
}

/** One paragraph for each request. */
export function printTrail(entries: readonly AuditEntry[]): void {
  entries.forEach((entry, at) => {
    const { sequence, event, entityType, entityId, outcome, batchId, transactionId } = entry;
    if (transactionId !== entries[at - 1]?.transactionId) console.log(`\n  ${origin(entry)}`);
    const notes = [outcome !== 'success' && `(${outcome})`, batchId && `[batch ${batchId.slice(0, 8)}]`];
    console.log(`    #${sequence}`, ...[event, entityType, entityId, ...notes].filter(Boolean));
    for (const line of details(entry)) console.log(`         ${line}`);
  });
}
