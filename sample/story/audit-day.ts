import type { INestApplication } from '@nestjs/common';
import { AuditChainService, AuditQueryService, AuditService } from 'nestjs-audit-chain';
import type { AuditEntry, ChainError } from 'nestjs-audit-chain';
import { DataSource } from 'typeorm';
import { Order } from '../orders/order.entity.js';
import type { Settings } from '../settings.js';
import { startShop } from '../start-shop.js';
import { basic, client } from './client.js';
import { printHistory, printTrail } from './print-trail.js';

/** The auditor reads and verifies the trail, and then catches an edit in a copy of the database. */
export async function playAuditDay(app: INestApplication, settings: Settings): Promise<void> {
  const credentials = basic('auditor', settings.passwords.auditor);
  const auditor = client(await app.getUrl(), credentials);
  await app.get(AuditService).flush();
  await app.get(AuditChainService).checkpoint();

  console.log('The trail of a day in the shop:');
  printTrail(
    (await auditor<{ value: AuditEntry[] }>('GET /audit/api/entries?$orderby=createdAt,id&$top=100')).value,
  );
  console.log('\nThe history of order 1, with its lines and its refund:');
  printHistory(await app.get(AuditQueryService).history(Order, 1, { children: true }));
  console.log(
    '\nGET /health/audit -> 200',
    JSON.stringify(await auditor('GET /health/audit', undefined, 200)),
  );

  const copy = `${settings.database}.tampered`;
  await app.get(DataSource).query('VACUUM INTO ?', [copy]);
  const tampered = await startShop({ ...settings, database: copy }, 0);
  try {
    const edit = `UPDATE audit_logs SET new_values = '{"priceCents":3900}' WHERE new_values = '{"priceCents":3500}'`;
    console.log(`\nIn a copy of the database, someone hides the price cut:\n  ${edit}`);
    await tampered.get(DataSource).query(edit);
    const check = client(await tampered.getUrl(), credentials);
    const { status, errors } = await check<{ status: string; errors: ChainError[] }>(
      'GET /health/audit',
      undefined,
      500,
    );
    console.log(`GET /health/audit -> 500 ${status}`);
    for (const { reason, sequence, message } of errors) console.log(`  #${sequence} ${reason}: ${message}`);
  } finally {
    await tampered.close();
  }
}
