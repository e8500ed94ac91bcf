import { runScope } from '../../context/run-scope.js';
import { extendScope } from '../../context/scope.js';
import { AuditLifecycleService } from '../../lifecycle/audit-lifecycle.service.js';
import type { AuditHold } from '../../lifecycle/holds/hold-options.js';
import { whatIsHeld } from '../../lifecycle/holds/holds.js';
import { operator } from '../database/looks.js';
import { withTrail } from '../database/open-trail.js';
import { CliError, EXIT, type ExitCode } from '../io/exit.js';
import type { CommonFlags } from '../io/flags.js';
import { report } from '../io/output.js';

interface HoldFlags extends CommonFlags {
  type?: string;
  id?: string;
  children?: boolean;
  user?: string;
  tenant?: string;
  all?: boolean;
  reason: string;
}

function lineOf(hold: AuditHold): string {
  const { id, placedAt, placedBy, children, reason } = hold;
  return `#${id}  ${placedAt.toJSON()}  ${whatIsHeld(hold)}${children ? ', with children' : ''}${placedBy === null ? '' : `  by ${placedBy}`}: ${reason}`;
}

function changing<T>(flags: CommonFlags, work: (lifecycle: AuditLifecycleService) => Promise<T>): Promise<T> {
  return withTrail(flags, { keys: 'write' }, (trail) =>
    extendScope(runScope(operator()), () => work(new AuditLifecycleService(trail))),
  );
}

export async function place(flags: HoldFlags): Promise<ExitCode> {
  const { type: entity, id, children, user: userId, tenant: tenantId, all, reason } = flags;
  if (id !== undefined && entity === undefined) throw new CliError('--id needs --type too.');
  if ((entity ?? userId ?? tenantId ?? all) === undefined)
    throw new CliError('Say what to hold: give --type, perhaps with --id, or --user, --tenant or --all.');
  const hold = await changing(flags, (lifecycle) =>
    lifecycle.hold({ entity, id, children, userId, tenantId, reason }),
  );
  await report(flags.json, hold, [`Placed hold ${hold.id} on ${whatIsHeld(hold)}.`]);
  return EXIT.ok;
}

export async function list(flags: CommonFlags & { tenant?: string }): Promise<ExitCode> {
  const holds = await withTrail(flags, { keys: 'check' }, (trail) =>
    new AuditLifecycleService(trail).holds({ tenantId: flags.tenant }),
  );
  await report(flags.json, { holds }, holds.length ? holds.map(lineOf) : ['No hold is in force.']);
  return EXIT.ok;
}

export async function release(flags: CommonFlags & { reason: string }, id: string): Promise<ExitCode> {
  await changing(flags, (lifecycle) => lifecycle.release(id, { reason: flags.reason }));
  await report(flags.json, { released: id }, [`Released hold ${id}.`]);
  return EXIT.ok;
}
