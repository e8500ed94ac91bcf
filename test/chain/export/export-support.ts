import { Readable } from 'node:stream';
import { AuditLifecycleService, Audited, PersonalData } from 'nestjs-audit-chain';
import type { AuditOptions } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import { exportTrail } from '../../../lib/chain/export/export-trail.js';
import { verifyExport } from '../../../lib/chain/export/verify-export.js';
import type { ExportRequest } from '../../../lib/chain/export/verify-export.js';
import { Trail } from '../../../lib/wiring/trail.js';
import type { TestApp } from '../../support/app.js';
import { withConnection } from '../../support/databases.js';
import type { TestDatabase } from '../../support/databases.js';

@Entity()
@Audited()
export class Customer {
  @PrimaryColumn('int') id!: number;
  @Column('varchar') plan!: string;
  @Column('varchar') @PersonalData() city!: string;
}

@Entity()
@Audited({ chain: false })
export class Visit {
  @PrimaryColumn('int') id!: number;
}

export const KEY = { id: 'k1', secret: 'first secret, with a comma' };
export const shop = (audit: AuditOptions = {}) => ({ entities: [Customer, Visit], audit });
export const keyedShop = () => shop({ chain: { keys: [KEY] } });
export const TOMORROW = new Date(Date.now() + 86_400_000);

/** Five chained entries and two light ones. */
export async function fill({ manager, audit, chain }: TestApp): Promise<void> {
  await audit.run({ userId: 'ada', ipAddress: '192.0.2.1', userAgent: 'curl/8' }, async () => {
    await manager.insert(Customer, { id: 1, plan: 'free', city: 'Bern' });
    await audit.record({ type: 'Report', id: 1 }, 'printed', { newValues: { pages: 9007199254740992 } });
    await manager.insert(Customer, { id: 2, plan: 'free', city: 'Kraków' });
    await manager.insert(Visit, [{ id: 1 }, { id: 2 }]);
    await manager.update(Customer, 1, { plan: 'pro', city: 'Zürich' });
    await audit.record(null, 'odd', {
      description: 'line\nbreak \u001b[2J\u009b \u2028 \u202e 😀 \ufffd',
      meta: { 10: 1e21, 9: -0.5, '€': [{ b: '\0', a: '"\\' }], ...JSON.parse('{"__proto__":1}') },
    });
  });
  await chain.seal();
}

export const lifecycleOf = (t: TestApp) => t.app.get(AuditLifecycleService);

/** Exports over a connection of its own, as the CLI does. `meanwhile` runs after each write. */
export function exportOf(db: TestDatabase, meanwhile?: (writes: number) => unknown): Promise<string> {
  return withConnection(db.options, async (dataSource) => {
    const texts: string[] = [];
    const write = async (text: string) => {
      texts.push(text);
      await meanwhile?.(texts.length);
    };
    await exportTrail(new Trail(dataSource, {}), { write });
    return texts.join('');
  });
}

/** Verifies text or bytes that arrive in chunks of `size` bytes. */
export function verifyText(file: string | Buffer, request: ExportRequest = {}, size = 65_536) {
  const bytes = Buffer.from(file);
  const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) =>
    bytes.subarray(at * size, (at + 1) * size),
  );
  return verifyExport(() => Readable.from(chunks), request);
}

export const linesOf = (file: string): any[] =>
  file
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
export const fileOf = (lines: unknown[]) => lines.map((line) => `${JSON.stringify(line)}\n`).join('');
export const reasonsOf = ({ errors }: { errors: { reason: string }[] }) => [
  ...new Set(errors.map(({ reason }) => reason)),
];
