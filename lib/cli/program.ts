import { createRequire } from 'node:module';
import { Argument, Command, Option } from 'commander';
import type { ExitCode } from './io/exit.js';
import { addFilterFlags } from './io/filters.js';
import {
  addCommonFlags,
  given,
  instant,
  repeated,
  wholeNumber,
  yesFlag,
  type CommonFlags,
} from './io/flags.js';
import { addRecordCommands } from './record-commands.js';

/** A command's code is loaded when it runs, so that those with no database need no TypeORM. */
type Load = () => Promise<{ run(flags: never): Promise<ExitCode> }>;

/** Keeps the cut-off within four-digit years. */
const MOST_DAYS = 365_000;

const VERIFIER_KEY = [
  '--verifier-key <key or file>',
  'trusts checkpoints of this key; may be repeated (env: AUDIT_VERIFIER_KEYS)',
] as const;
const MODULE_OPTIONS = [
  '--options <file>',
  "a module that exports the module's options as auditOptions",
] as const;
const EXIT_CODES = '\nExit codes: 0 valid or done, 1 findings, 2 could not check or could not do it.';

function version(): string {
  return (createRequire(import.meta.url)('nestjs-audit-chain/package.json') as { version: string }).version;
}

function signing(command: Command): Command {
  return command
    .option('--signer-key-file <file>', 'the key to sign with (env: AUDIT_SIGNER_KEY)', given)
    .option('--store <directory>', 'also keep the checkpoint in here (env: AUDIT_CHECKPOINT_DIR)', given)
    .option(...VERIFIER_KEY, repeated)
    .option('--timestamp-url <url>', 'an RFC 3161 authority (env: AUDIT_TIMESTAMP_URL)', given);
}

function proving(command: Command): Command {
  return signing(addFilterFlags(command))
    .option('-o, --output <file>', 'write to this file instead of standard output', given)
    .option('--force', 'replace the file if it exists');
}

/** Every command and flag. `onError` is given what the parser has to say about wrong ones. */
export function buildProgram(onExit: (code: ExitCode) => void, onError: (message: string) => void): Command {
  const program = new Command('audit-chain')
    .description('Verifies, exports and maintains the audit trail of nestjs-audit-chain.')
    .version(version())
    .exitOverride()
    .configureOutput({ outputError: onError })
    .configureHelp({ showGlobalOptions: true })
    .addHelpText('afterAll', EXIT_CODES);
  addCommonFlags(program);

  const command = (name: string, description: string, load: Load): Command =>
    program
      .command(name)
      .description(description)
      .argument('[database]', 'the same as --url')
      .action(async function (this: Command, database: string | undefined) {
        const flags = this.optsWithGlobals<CommonFlags>();
        if (database !== undefined && flags.url !== undefined)
          this.error('Name the database once: as an argument or with --url.');
        onExit(await (await load()).run({ ...flags, url: database ?? flags.url } as never));
      });

  command(
    'verify',
    'check the chain in a database, or an export, receipts or a report',
    () => import('./commands/verify.js'),
  )
    .addOption(
      new Option('--type <name>', "only the own hashes of this entity's entries")
        .argParser(given)
        .conflicts(['checkpoint', 'since', 'store']),
    )
    .option('--id <id>', 'with --type: only the entries of this record', given)
    .addOption(
      new Option('-f, --file <export>', 'check this file, with no database; - is standard input')
        .argParser(given)
        .conflicts(['type', 'id', 'since', 'store']),
    )
    .option('--checkpoint <file>', 'the chain must still contain this checkpoint; may be repeated', repeated)
    .option('--since <file>', 'check only what came after this checkpoint', given)
    .option('--store <directory>', 'use the newest checkpoint in here (env: AUDIT_CHECKPOINT_DIR)', given)
    .option(...VERIFIER_KEY, repeated)
    .option(
      '--timestamp-ca <file>',
      "with --file: receipts' timestamps must lead to a root in here; may be repeated",
      repeated,
    )
    .option('--notify [url]', 'post a failure to this webhook (env: AUDIT_ALERT_WEBHOOK)', given)
    .option('--no-seal', 'do not seal waiting entries first');

  signing(
    command(
      'checkpoint',
      "sign the chain's head, after verifying it",
      () => import('./commands/checkpoint.js'),
    ),
  )
    .option('-o, --output <file>', 'write to this new file instead of standard output', given)
    .option('--force', 'sign despite findings')
    .addOption(new Option('--tree', 'extend the Merkle tree, and print its checkpoint').conflicts('force'));

  proving(
    command(
      'prove',
      'write receipts, which the public key alone can check',
      () => import('./commands/prove.js'),
    ),
  )
    .option('--entry <id>', 'the entry with this id; may be repeated', repeated)
    .option(
      '--since <file>',
      'prove instead that the trail has only grown since this tree checkpoint',
      given,
    );

  proving(
    command(
      'report',
      'write an HTML report to hand over, with receipts inside',
      () => import('./commands/report.js'),
    ),
  ).option('--title <text>', 'its heading', given);

  program
    .command('keygen [name]')
    .description('make a key pair for checkpoints, or an HMAC key')
    .action(async function (this: Command, name: string | undefined) {
      onExit(await (await import('./commands/keygen.js')).run(this.optsWithGlobals<never>(), name));
    })
    .option('--name <name>', "the pair's name, such as example.com/audit, or the HMAC key's id", given)
    .option('--hmac', 'make a key for chain.keys instead')
    .option(
      '-o, --output <file>',
      'write the secret to this new file, and the verifier key to <file>.pub',
      given,
    );

  command('prune', 'delete old entries, on the record', () => import('./commands/prune.js'))
    .addOption(
      new Option('--days <days>', 'entries older than this go')
        .argParser(wholeNumber(0, MOST_DAYS))
        .conflicts('before'),
    )
    .option('--before <date>', 'entries from before this time go', instant)
    .option('--type <name>', 'only entries of this entity; may be repeated', repeated)
    .option('--tenant <id>', 'only entries of this tenant; may be repeated', repeated)
    .option('--include-chained', 'chained entries too; by default only light ones go')
    .option('--dry-run', 'count, and delete nothing')
    .option('--force', 'also entries that a sink has not received')
    .addOption(yesFlag());

  command('erase', "erase a person's data from the trail, on the record", () => import('./commands/erase.js'))
    .option('--type <name>', "the entity of the person's record", given)
    .addOption(new Option('--entity <name>').argParser(given).conflicts('type').hideHelp())
    .option('--id <id>', 'the id of that record', given)
    .option('--user <id>', 'the person as an actor', given)
    .addOption(new Option('--user-id <id>').argParser(given).conflicts('user').hideHelp())
    .option('--tenant <id>', 'the tenant that those ids are of; may be repeated', repeated)
    .requiredOption('--reason <text>', 'why; it is kept for ever, so give a ticket number', given)
    .option('--all-values', 'all values of their entries, not only personal fields')
    .option('--dry-run', 'count, and erase nothing')
    .option('--force', 'also entries that fail verification')
    .addOption(yesFlag());

  addFilterFlags(
    command('export', 'write the whole trail, or some entries', () => import('./commands/export.js')),
  )
    .option('-o, --output <file>', 'write to this file instead of standard output', given)
    .addOption(
      new Option('--format <format>', 'defaults to jsonl, or to csv for a .csv file').choices([
        'jsonl',
        'csv',
        'receipts',
        'ecs',
        'cloudevents',
      ]),
    )
    .addOption(new Option('--delimiter <character>', 'for csv').choices([',', ';', 'tab']))
    .option('--force', 'replace the file if it exists');

  addFilterFlags(command('log', 'show the newest entries', () => import('./commands/log.js')))
    .option('-n, --limit <count>', 'how many to show', wholeNumber(1, 1000), 20)
    .addOption(new Option('--order <order>', 'asc starts with the oldest').choices(['asc', 'desc']))
    .option('--cursor <cursor>', 'go on where the page before ended', given)
    .option('--oneline', 'leave out the values');

  command('migrate', 'create the audit tables if they are missing', () => import('./commands/migrate.js'))
    .option('--proofs', 'also those of the Merkle tree, for receipts and reports')
    .option('--parents', 'also the index of children, for @Audited({ parents })');

  addRecordCommands(program, command, onExit);

  command(
    'doctor',
    'look for what is missing or unwise in the set-up',
    () => import('./commands/doctor.js'),
  ).option(...MODULE_OPTIONS, given);

  program
    .command('triggers')
    .description("manage the triggers of capture: 'database'")
    .addArgument(new Argument('<action>').choices(['install', 'status', 'remove', 'sql']))
    .action(async function (this: Command, action: 'install' | 'status' | 'remove' | 'sql') {
      onExit(await (await import('./commands/triggers.js')).run(this.optsWithGlobals<never>(), action));
    })
    .option(...MODULE_OPTIONS, given)
    .addOption(yesFlag());
  return program;
}
