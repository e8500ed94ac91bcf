import { Option } from 'commander';
import type { Command } from 'commander';
import type * as HoldCommands from './commands/holds.js';
import type { ExitCode } from './io/exit.js';
import { given, repeated, wholeNumber } from './io/flags.js';

type Add = (
  name: string,
  description: string,
  load: () => Promise<{ run(flags: never): Promise<ExitCode> }>,
) => Command;

const KEPT_REASON = ['--reason <text>', 'why; it is kept for ever, so give a case number'] as const;

function scanning(command: Command): Command {
  return command
    .option('--type <name>', 'only this entity; may be repeated', repeated)
    .option('--tenant <id>', "only this tenant's rows", given)
    .option('--options <file>', "a module that exports the module's options as auditOptions", given);
}

/** The commands that compare rows with the trail, and those for legal holds. */
export function addRecordCommands(program: Command, command: Add, onExit: (code: ExitCode) => void): void {
  scanning(
    command('drift', 'find the rows that differ from their trail', () => import('./commands/drift.js')),
  ).option('-n, --limit <count>', 'how many to show', wholeNumber(1), 1000);

  scanning(
    command(
      'baseline',
      'record the rows that the trail does not hold whole',
      () => import('./commands/baseline.js'),
    ),
  )
    .option('--all', 'record every row, as after a migration that changed them')
    .option('--reason <text>', 'why', given);

  const holds = (): Promise<typeof HoldCommands> => import('./commands/holds.js');
  command('hold', 'keep entries from being pruned or erased', async () => ({ run: (await holds()).place }))
    .option('--type <name>', 'the entries of this entity', given)
    .option('--id <id>', 'with --type: only those of this record', given)
    .option('--children', "with --id: its descendants' too")
    .option('--user <id>', 'the entries that this user made', given)
    .option('--tenant <id>', 'only in this tenant; alone, all of its entries', given)
    .addOption(new Option('--all', 'the whole trail').conflicts(['type', 'user', 'tenant']))
    .requiredOption(...KEPT_REASON, given);

  command('holds', 'list the legal holds in force', async () => ({ run: (await holds()).list })).option(
    '--tenant <id>',
    'only those of this tenant',
    given,
  );

  program
    .command('release <hold>')
    .description('end the legal hold with this id')
    .action(async function (this: Command, id: string) {
      onExit(await (await holds()).release(this.optsWithGlobals<never>(), id));
    })
    .requiredOption(...KEPT_REASON, given);
}
