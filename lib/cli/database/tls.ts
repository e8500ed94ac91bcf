import { readFileSync } from 'node:fs';
import type { DataSource, DataSourceOptions } from 'typeorm';
import { isRecord } from '../../entry/checks.js';
import { messageOf } from '../../entry/errors.js';
import { CliError } from '../io/exit.js';

// A URL that demands TLS gets TLS or an error, however it says so: `sslmode`, `ssl-mode`, `ssl`, `tls`,
// `useSSL`, `sslaccept` and the like, with files from `sslrootcert` or `ssl-ca`, `ssl-cert` and `ssl-key`.
// The certificate is checked unless the URL asks only for encryption, as MySQL's `ssl-mode=REQUIRED` does.
// `pg`'s own spellings keep the meaning that `pg` gives them. The same holds for the `url` of a data source
// file that has no `ssl` option.
//
// Each client spells TLS in its own way, and the drivers pass over what they do not know.

type Setting = { pair: string; given: string; name: string; value: string };
type Ssl = Record<string, unknown>;

const ABOUT_TLS = /ssl|tls|^encrypt$|securetransport|servercertificate|rejectunauthorized|^channelbinding$/;
const MISPLACED = /[;?#&][\w-]*(ssl|tls)[\w-]*=/i;
const FILES = { ca: /^(ssl|tls)(ca|rootcert|cafile)$/, cert: /^(ssl|tls)cert$/, key: /^(ssl|tls)key$/ };
const OFF = /^(false|0|no|off|none|disabled?)$/;
const OPTIONAL = /^(allow|prefer|preferred|ifavailable)$/;
const UNVERIFIED = /^(required?|noverify|skipverify|trust|acceptinvalidcerts)$/;
const SWITCH = /^(use|require|enable)?(ssl|tls)(mode)?$|^encrypt$/;
const OF_PG =
  /^(ssl=(true|1|no-verify)|sslmode=(require|verify-ca|verify-full|no-verify)|ssl(cert|key|rootcert|negotiation)=.+|channel_binding=.*)$/;

const plain = (text: string): string => text.toLowerCase().replace(/[-_\s]/g, '');

/** What must be added to these options so that a URL that demands TLS gets it. */
export function tlsOptions(options: DataSourceOptions): object {
  const {
    type,
    url,
    ssl: own,
    extra,
    replication,
  } = options as {
    replication?: { master: object; slaves?: object[] };
    type: string;
    url?: string;
    ssl?: unknown;
    extra?: Ssl;
  };
  if (replication) {
    const secured = (server: object): Ssl => ({
      ...server,
      ...tlsOptions({ type, extra: { ssl: extra?.ssl }, ...server } as DataSourceOptions),
    });
    const servers = [replication.master, ...(replication.slaves ?? [])].map(secured);
    // MySQL's driver has one setting for all servers.
    const ssl = type === 'postgres' || own ? undefined : servers.find((server) => server.ssl)?.ssl;
    const [master, ...slaves] = servers;
    return { replication: { ...replication, master, slaves }, ...(ssl !== undefined && { ssl }) };
  }
  if (!url || own || extra?.ssl) return {};
  const [, base, query = '', fragment = ''] = /^([^?#]*)(?:\?([^#]*))?(.*)$/s.exec(url)!;
  const all = query.split('&').filter(Boolean).map(settingOf);
  const settings = all.filter(({ name }) => ABOUT_TLS.test(name));
  if (
    [base!.slice(base!.lastIndexOf('/')), fragment, ...all.map(({ value }) => value)].some((part) =>
      MISPLACED.test(part),
    )
  ) {
    throw new CliError(
      'The database URL has a TLS setting in a place where it would be ignored. Put it after one "?", and join settings with "&".',
    );
  }
  const demands = demandsOf(settings);
  if (!demands.length) return {};
  const isPg = type === 'postgres';
  const turnsPgOn = ({ pair }: Setting): boolean => pair.startsWith('ssl') && !pair.endsWith('=postgres');
  if (isPg && settings.every(({ pair }) => OF_PG.test(pair)) && settings.some(turnsPgOn)) return {};

  const rest = all.filter((setting) => !settings.includes(setting)).map(({ pair }) => pair);
  const bare = rest.length ? `${base}?${rest.join('&')}` : base;
  const profile = settings.find(({ given, value }) => given === 'ssl' && value === 'Amazon RDS');
  const ssl = profile && !isPg ? profile.value : sslOf(settings, demands, isPg);
  return { url: bare, ssl, ...(extra?.uri !== undefined && { extra: { ...extra, uri: bare } }) };
}

/** The same for a data source that is made already. MySQL's driver has taken a copy of its options. */
export function secure(source: DataSource): DataSource {
  const added = tlsOptions(source.options);
  Object.assign(source.driver.options, added);
  return source.setOptions(added);
}

function settingOf(pair: string): Setting {
  const [given, value] = [...new URLSearchParams(pair)][0] ?? ['', ''];
  // `ssl[rejectUnauthorized]=false` is a member of the driver's `ssl` object, and that turns TLS on.
  if (/^ssl(?:\.|\[)rejectunauthorized\]?$/i.test(given))
    return { pair, given, name: 'sslmode', value: OFF.test(plain(value)) ? 'no-verify' : 'verify-full' };
  return { pair, given, name: plain(given), value };
}

/** A setting that is not known counts as a demand, unless TLS is turned off in so many words. */
function demandsOf(settings: readonly Setting[]): Setting[] {
  const declines = ({ name, value }: Setting): boolean =>
    OFF.test(plain(value)) !== name.endsWith('disabled') || OPTIONAL.test(plain(value));
  const isOff = settings.some(({ name, value }) => SWITCH.test(name) && OFF.test(plain(value)));
  return settings.filter((setting) => !declines(setting) && (!isOff || SWITCH.test(setting.name)));
}

/** The certificate and the host's name are checked, unless the URL asks for less. */
function sslOf(settings: readonly Setting[], demands: readonly Setting[], isPg: boolean): Ssl {
  const files = filesOf(settings);
  const json = settings.map(({ value }) => objectIn(value)).find(Boolean);
  const says = (pattern: RegExp): boolean =>
    demands.some(({ name, value }) => pattern.test(`${name}=${plain(value)}`));
  const isFull = says(/verifyidentity|=(verifyfull|strict)$/);
  const isCaOnly = !isFull && (says(/=verifyca$/) || json !== undefined);
  const isLax = settings.some(({ name, value }) =>
    name.includes('verify')
      ? OFF.test(plain(value))
      : SWITCH.test(name) || name === 'sslaccept'
        ? UNVERIFIED.test(plain(value))
        : false,
  );
  const verifies = isFull || isCaOnly || files.ca !== undefined || says(/^\w*verify\w*=/) || !isLax;
  const checksName = isFull || (!isCaOnly && !isLax);
  const name = isPg
    ? checksName
      ? {}
      : { checkServerIdentity: () => undefined }
    : { verifyIdentity: checksName };
  return {
    ...files,
    ...name,
    rejectUnauthorized: verifies,
    ...json,
    ...(isFull && { rejectUnauthorized: true }),
  };
}

function filesOf(settings: readonly Setting[]): { ca?: string; cert?: string; key?: string } {
  const [ca, cert, key] = Object.values(FILES).map((pattern) => {
    const setting = settings.find(({ name }) => pattern.test(name));
    if (!setting || setting.value === 'system') return undefined;
    try {
      return readFileSync(setting.value, 'utf8');
    } catch (error) {
      throw new CliError(
        `The file that ${setting.given} names in the database URL cannot be read: ${messageOf(error)}`,
      );
    }
  });
  // Prisma calls the authority's certificate sslcert. A client's own would come with its key.
  return key === undefined ? { ca: ca ?? cert } : { ca, cert, key };
}

function objectIn(text: string): Ssl | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
