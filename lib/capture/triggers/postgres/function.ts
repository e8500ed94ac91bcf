import { sha256 } from '../../../entry/sha256.js';
import { postgres } from '../../../storage/dialects/postgres/dialect.js';
import { IMAGE_COLUMNS } from '../trigger-dialect.js';
import { fieldsOf, readOf, type ColumnSpec, type TriggerSpec } from '../trigger-spec.js';

const { quote, literal } = postgres as { quote: (name: string) => string; literal: (text: string) => string };

const micros = (time: string): string => `CAST(date_part('epoch', ${time}) * 1000000 AS bigint)`;

/** One backend for its lifetime. */
export const SESSION = "concat(pg_backend_pid(), ' ', inet_client_port())";

/** A row of more than this leaves out its long cells that did not change. */
const LARGE_ROW = 8000;
/** More than a key can have. */
const LONG_CELL = 3000;

/**
 * The body of the one function behind all triggers of a table. It runs with its owner's rights.
 * `truncater` is the name of the trigger on TRUNCATE.
 */
export function functionBody(
  spec: TriggerSpec,
  { inbox, truncater, isPartitioned }: { inbox: string; truncater: string; isPartitioned: boolean },
): string {
  const { columns } = spec;
  const cell = (column: ColumnSpec, row: string): string =>
    `CAST(${readOf(column, `${row}.${quote(column.name)}`)} AS text)`;
  const cells = (row: string): string => `ARRAY[${columns.map((column) => cell(column, row)).join(', ')}]`;
  const masked = columns.flatMap((column, at) => (column.masked ? [at + 1] : []));
  const staying = columns
    .map(({ tenant }, at) => (tenant ? ` AND o[${at + 1}] IS NOT DISTINCT FROM n[${at + 1}]` : ''))
    .join('');
  const json = (array: string): string => `CAST(array_to_json(${array}) AS text)`;
  const values = (old: string, fresh: string, token: string): string =>
    `${literal(spec.source)}, ${literal(fieldsOf(columns))}, ${old}, ${fresh}, ${token}, ${SESSION}, session_user, host(inet_client_addr()),
      current_setting('application_name'), ${['now()', 'statement_timestamp()', 'clock_timestamp()'].map(micros).join(', ')}`;
  const blanked = `ARRAY[${columns.map((column) => (column.masked ? "''" : cell(column, 't'))).join(', ')}]`;
  const moving = literal(`audit_chain.moving_${sha256(spec.source).slice(0, 8)}`);
  const gap = `INSERT INTO ${inbox} (source, gap, changed_at) VALUES (${literal(spec.source)}, 'unreadable', ${micros('clock_timestamp()')});`;
  const ifPartitioned = (text: string): string => (isPartitioned ? text : '');
  const marked = (side: string): string =>
    `CAST(json_agg(CASE WHEN u.at = ANY(lost) THEN 'false' WHEN u.o = u.n AND octet_length(u.o) > ${LONG_CELL} THEN 'true' ELSE to_json(u.${side}) END ORDER BY u.at) AS text)`;

  return `
DECLARE
  o text[]; n text[]; lost int[]; stash text; made bigint; old_json text; new_json text;
  -- The statement ends in a comment with the token. It may be long, so it is read once and not for each row.
  stamp text := ${micros('statement_timestamp()')} || ' ';
  token text := current_setting('audit_chain.context', true);
BEGIN
  IF starts_with(token, stamp) IS NOT TRUE THEN
    token := reverse(split_part(reverse(current_query()), ' ', 1));
    token := set_config('audit_chain.context', stamp || CASE WHEN token LIKE 'audit:%*/' THEN substr(token, 7, length(token) - 8) ELSE '' END, true);
  END IF;
  token := NULLIF(substr(token, length(stamp) + 1), '');
  IF TG_LEVEL = 'ROW' THEN
    BEGIN
      IF TG_OP <> 'INSERT' THEN o := ${cells('OLD')}; END IF;
      IF TG_OP <> 'DELETE' THEN n := ${cells('NEW')}; END IF;
    EXCEPTION WHEN OTHERS THEN
      -- A migration has changed a column. The write goes on, with what can still be read.
      DECLARE reads text[] := ARRAY[${columns.map((column) => literal(`SELECT ${cell(column, '($1)')}`)).join(', ')}]; one text;
      BEGIN
        FOR at IN 1..${columns.length} LOOP
          BEGIN
            IF TG_OP <> 'INSERT' THEN o[at] := NULL; END IF;
            IF TG_OP <> 'DELETE' THEN n[at] := NULL; EXECUTE reads[at] INTO one USING NEW; n[at] := one; END IF;
            IF TG_OP <> 'INSERT' THEN EXECUTE reads[at] INTO one USING OLD; o[at] := one; END IF;
          EXCEPTION WHEN OTHERS THEN lost := lost || at;
          END;
        END LOOP;
      END;
    END;
    IF o = n AND lost IS NULL THEN RETURN NULL; END IF;${ifPartitioned(`
    -- An update that moves a row to another partition fires as a delete and an insert.
    stash := current_setting(${moving}, true);
    IF stash LIKE '_%' AND TG_OP = 'DELETE' THEN stash := CAST(o AS text);
    ELSIF stash LIKE '% {%' AND TG_OP = 'INSERT' THEN
      o := CAST(substr(stash, strpos(stash, ' ') + 1) AS text[]);
      DECLARE shown text[] := o; BEGIN ${masked.map((at) => `shown[${at}] := '';`).join(' ')}
        DELETE FROM ${inbox} i WHERE i.id = CAST(split_part(stash, ' ', 1) AS bigint) AND i.new_row IS NULL AND i.source = ${literal(spec.source)}
          AND i.old_row = ${json('shown')} AND i.session = ${SESSION} AND i.statement_at = CAST(stamp AS bigint);
      END;
      IF NOT FOUND THEN o := NULL; END IF;
      PERFORM set_config(${moving}, 'on', true);
    END IF;`)}${masked
      .map(
        (at) => `
    IF n IS NOT NULL THEN n[${at}] := CASE WHEN o IS NOT NULL AND o[${at}] IS DISTINCT FROM n[${at}] THEN '*' ELSE '' END; END IF;
    IF o IS NOT NULL THEN o[${at}] := ''; END IF;`,
      )
      .join('')}
    old_json := ${json('o')};
    new_json := ${json('n')};
    IF lost IS NOT NULL OR (o IS NOT NULL AND octet_length(new_json) > ${LARGE_ROW}${staying}) THEN
      SELECT CASE WHEN old_json IS NOT NULL THEN ${marked('o')} END, CASE WHEN new_json IS NOT NULL THEN ${marked('n')} END
      INTO old_json, new_json FROM unnest(o, n) WITH ORDINALITY u(o, n, at);
    END IF;
    INSERT INTO ${inbox} (${IMAGE_COLUMNS}) VALUES (${values('old_json', 'new_json', 'token')}) RETURNING id INTO made;${ifPartitioned(`
    IF stash LIKE '{%' THEN PERFORM set_config(${moving}, made || ' ' || stash, true); END IF;`)}
  ELSIF TG_OP = 'TRUNCATE' THEN
    BEGIN
      -- The partitions that have this trigger see to their own rows.
      EXECUTE ${literal(`WITH i AS (INSERT INTO ${inbox} (${IMAGE_COLUMNS}) SELECT ${values(json(blanked), 'NULL', '$1')} FROM `)}
        || ${isPartitioned ? "''" : "'ONLY '"} || CAST(TG_RELID AS regclass)
        || ${literal(` t WHERE t.tableoid = $2 OR NOT EXISTS (SELECT FROM pg_partition_ancestors(t.tableoid) a JOIN pg_trigger ON tgrelid = a.relid AND tgname = ${literal(truncater)} WHERE a.relid NOT IN (SELECT relid FROM pg_partition_ancestors($2))) RETURNING id) SELECT max(id) FROM i`)}
        INTO made USING token, TG_RELID;
      IF row_security_active(TG_RELID) THEN ${gap} END IF;
    EXCEPTION WHEN syntax_error_or_access_rule_violation OR data_exception THEN
      ${gap}
    END;${ifPartitioned(`
  ELSE
    PERFORM set_config(${moving}, CASE TG_WHEN WHEN 'BEFORE' THEN 'on' ELSE '' END, true);`)}
  END IF;
  IF token IS NULL AND made IS NOT NULL THEN PERFORM set_config('audit_chain.bare', CAST(made AS text), true); END IF;
  RETURN NULL;
END`;
}
