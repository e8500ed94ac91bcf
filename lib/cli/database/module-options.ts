import { checkOptions, type AuditOptions } from '../../wiring/audit-options.js';
import { fromEnvironment, type CommonFlags } from '../io/flags.js';
import { loadAuditOptions } from './data-source-file.js';

export interface OptionsFlags extends CommonFlags {
  options?: string;
}

/** The module's options, from `--options` or the data source file. Undefined if neither has any. */
export async function moduleOptions(flags: OptionsFlags): Promise<AuditOptions | undefined> {
  const file =
    flags.options ??
    flags.dataSource ??
    (flags.url === undefined ? fromEnvironment('AUDIT_DATA_SOURCE') : undefined);
  const options = file === undefined ? undefined : await loadAuditOptions(file, flags.options !== undefined);
  if (options === undefined && flags.options === undefined) return undefined;
  checkOptions(options);
  return options;
}
