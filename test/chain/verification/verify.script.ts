import 'reflect-metadata';
import { AuditChainService } from 'nestjs-audit-chain';
import { Trail } from '../../../lib/wiring/trail.js';
import { withConnection } from '../../support/databases.js';

const result = await withConnection(JSON.parse(process.argv[2]), (dataSource) =>
  new AuditChainService(new Trail(dataSource, {})).verifyChain(),
);
process.stdout.write(JSON.stringify(result));
