import { basename, join as joinPath } from 'node:path';
import type { DataSource } from 'typeorm';
import type { AuditRequest } from '../context/actor.js';
import { sha256 } from '../entry/sha256.js';
import { layoutOf } from '../storage/dialects/index.js';
import type { AuditOptions } from './audit-options.js';
import { CAPTURES } from './databases.js';

/** What `attach()` takes. Whatever it leaves out is as in the module's options. */
export type AttachOptions<Request = AuditRequest> = Omit<AuditOptions<Request>, 'dataSource'>;

/** The same for two data sources that have the same audit tables. */
export function placeOfTrail(dataSource: DataSource, options: AuditOptions): string {
  const { tables } = layoutOf(dataSource, options);
  const given = dataSource.options as { replication?: { master: object } };
  const { url, host, port } = (given.replication?.master ?? given) as {
    url?: string;
    host?: string;
    port?: number;
  };
  const address = url !== undefined && URL.canParse(url) ? new URL(url) : { hostname: host, port };
  const { database } = dataSource.driver;
  return JSON.stringify([
    address.hostname ?? '',
    String(address.port ?? ''),
    database,
    tables.schema ?? 'public',
    tables.prefix,
  ]);
}

/** `isSameTrail` tells whether a place is that of the module's own trail. */
export function optionsFor(
  dataSource: DataSource,
  module: AuditOptions,
  own: AttachOptions<never>,
  isSameTrail: (place: string) => boolean,
): { options: AuditOptions; warning?: string } {
  const given = Object.fromEntries(
    Object.entries(own).filter(([, value]) => value !== undefined),
  ) as AttachOptions;
  const options: AuditOptions = { ...module, dataSource: undefined, tenantId: undefined, ...given };
  if (options.enabled === false) return { options };
  // Without schemas, the option names a database, in which the ids of all tenants would meet.
  if (!CAPTURES[layoutOf(dataSource, {}).dialect.name].statements.dialect.schemas)
    options.schema = given.schema;
  options.chain = { ...module.chain, ...given.chain };
  const { checkpoints } = options.chain;
  const place = placeOfTrail(dataSource, options);
  if (!checkpoints?.store || given.chain?.checkpoints || isSameTrail(place)) return { options };
  if (typeof checkpoints.store === 'string') {
    const [, , database, schema] = JSON.parse(place) as string[];
    const name = `${basename(String(database))}-${schema}`.replace(/[^\w-]/g, '_').slice(0, 100);
    options.chain.checkpoints = {
      ...checkpoints,
      store: joinPath(checkpoints.store, `${name}-${sha256(place).slice(0, 8)}`),
    };
    return { options };
  }
  options.chain.checkpoints = { ...checkpoints, store: undefined, everyMs: undefined };
  return {
    options,
    warning:
      'A checkpoint store keeps one chain, so attached data sources get no checkpoints in the background. Give attach() a store for each, or make chain.checkpoints.store a directory.',
  };
}
