import type { Command } from 'commander';
import type { AuditCriteria } from '../../query/criteria.js';
import { CliError } from './exit.js';
import { given, instant, lastInstant, repeated } from './flags.js';

/** The flags with which `log` and `export` choose entries. */
export interface FilterFlags {
  type?: string[];
  id?: string;
  children?: boolean;
  event?: string[];
  kind?: string[];
  user?: string[];
  tenant?: string[];
  batch?: string;
  transaction?: string;
  from?: Date;
  to?: Date;
  search?: string;
  filter?: string;
}

export function addFilterFlags(command: Command): Command {
  return command
    .option('--type <name>', 'entries of this entity; may be repeated', repeated)
    .option('--id <id>', 'with --type: entries of this record', given)
    .option('--children', "with --id: its descendants' entries too")
    .option('--event <name>', 'such as created or updated; may be repeated', repeated)
    .option('--kind <kind>', 'change, event, call or system; may be repeated', repeated)
    .option('--user <id>', 'entries that this user made; may be repeated', repeated)
    .option('--tenant <id>', 'entries of this tenant; may be repeated', repeated)
    .option('--batch <id>', 'entries of this batch', given)
    .option('--transaction <id>', 'entries with this transaction id', given)
    .option('--from <date>', 'from this time on, in UTC unless it has a zone', instant)
    .option('--to <date>', 'up to this time, or through this day', lastInstant)
    .option('--search <text>', 'entries that hold this text', given)
    .option('--filter <expression>', 'an OData $filter', given);
}

/** Empty if no filter is given. */
export function criteriaOf(flags: FilterFlags): AuditCriteria {
  if (flags.id !== undefined && !flags.type) throw new CliError('--id needs --type too.');
  if (flags.children && (flags.id === undefined || flags.type?.length !== 1))
    throw new CliError('--children needs one --type and --id.');
  const criteria = {
    entityType: flags.type,
    entityId: flags.id,
    children: flags.children,
    event: flags.event,
    kind: flags.kind,
    userId: flags.user,
    tenantId: flags.tenant,
    batchId: flags.batch,
    transactionId: flags.transaction,
    from: flags.from,
    to: flags.to,
    text: flags.search,
    filter: flags.filter,
  };
  return Object.fromEntries(Object.entries(criteria).filter(([, value]) => value !== undefined));
}
