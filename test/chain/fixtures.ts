import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { IncomingHttpHeaders, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AuditChainService, Audited, PersonalData, generateCheckpointKeys } from 'nestjs-audit-chain';
import type { ChainOptions, VerifyResult } from 'nestjs-audit-chain';
import { Column, Entity, PrimaryColumn } from 'typeorm';
import type { DataSource } from 'typeorm';
import { Trail } from '../../lib/wiring/trail.js';
import type { AppSetup, TestApp } from '../support/app.js';
import { createDatabase } from '../support/databases.js';
import type { DatabaseName } from '../support/databases.js';

@Entity()
@Audited()
export class Item {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited()
export class Draft {
  @PrimaryColumn() id: number;
}

@Entity()
@Audited()
export class Customer {
  @PrimaryColumn() id: number;
  @Column() @PersonalData() email: string;
  @Column('simple-json') plan: object;
}

@Entity()
@Audited({ chain: false })
export class Visit {
  @PrimaryColumn() id: number;
}

export const K1 = { id: 'k1', secret: 'the first secret, for tests only' };
export const K2 = { id: 'k2', secret: Buffer.alloc(32, 7) };
export const { signerKey, verifierKey } = generateCheckpointKeys('example.com/audit');
export const HOUR = 3_600_000;

/** An application that seals only when it is asked to, unless `chain` says otherwise. */
export function setup(chain: ChainOptions = {}): AppSetup {
  return {
    entities: [Item, Draft, Customer, Visit],
    typeorm: { poolSize: 4 },
    audit: { chain: { sealIntervalMs: HOUR, ...chain } },
  };
}

/** The service as a tool has it: on a data source that it is not attached to. */
export function outsider(dataSource: DataSource, chain: ChainOptions = {}): AuditChainService {
  return new AuditChainService(new Trail(dataSource, { chain }));
}

let lastId = 0;

/** Records and seals one entry for each of `count` new rows. */
export async function write(t: TestApp, count: number, entity: typeof Item = Item): Promise<void> {
  await t.manager.insert(
    entity,
    Array.from({ length: count }, () => ({ id: ++lastId })),
  );
  await t.chain.seal();
}

/** Prunes every entry there is of one entity, or of all. */
export const everything = (type?: typeof Item) => ({
  before: new Date(Date.now() + HOUR),
  type,
  includeChained: true,
});

/** Findings as `reason@sequence#entryId`. */
export function found({ errors }: VerifyResult): string[] {
  return errors.map(
    ({ reason, sequence, entryId }) =>
      reason + (sequence === null ? '' : `@${sequence}`) + (entryId === null ? '' : `#${entryId}`),
  );
}

const cleanUps: (() => unknown)[] = [];
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});

/** These three last until the end of the test. */
export function folder(): string {
  const path = mkdtempSync(join(tmpdir(), 'audit-chain-test-'));
  cleanUps.push(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

export async function database(name: DatabaseName) {
  const db = await createDatabase(name);
  cleanUps.push(() => db.drop());
  return db;
}

/** A webhook that gives these answers in turn, and then 200. */
export async function webhook(...answers: (number | ((response: ServerResponse) => void))[]) {
  const posts: { url: string; headers: IncomingHttpHeaders; body: any }[] = [];
  const server = createServer(async (request, response) => {
    const body = JSON.parse(Buffer.concat(await request.toArray()).toString());
    posts.push({ url: request.url!, headers: request.headers, body });
    const answer = answers.shift() ?? 200;
    if (typeof answer === 'number') response.writeHead(answer).end();
    else answer(response);
  });
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));
  cleanUps.push(() => server.close().closeAllConnections());
  return { posts, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/hooks/s3cret` };
}
