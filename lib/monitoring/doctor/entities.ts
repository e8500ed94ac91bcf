import type { Catalog } from '../../capture/plan/catalog.js';
import type { EntityPlan } from '../../capture/plan/entity-plan.js';
import type { CaptureOptions } from '../../capture/plan/entity-rules.js';
import { doubtfulColumns, entityWarnings } from '../../capture/plan/plan-warnings.js';
import { lastWords, wordsOf } from '../../recording/pipeline/secret-words.js';
import { listed, warning, type DoctorFinding } from './finding.js';

const PERSONAL = lastWords(
  'e mail|(?:e mail|ip|home|postal|billing|shipping|delivery|street|mailing) address|address line(?: \\d)?',
  '(?:tele|cell |mobile )?phone(?: number| no)?|mobile(?: number)?',
  '(?:first|last|middle|given|family|full|maiden|sur|fore|contact) name',
  'birth (?:date|day|place)|(?:date|place) of birth|dob|gender|nationality|salary',
  'iban|ssn|social security number|passport(?: number| no)?|national id|tax (?:id|number)|(?:login|last|client|remote) ip',
);
/** These are about a person only in a table of people. */
const PERSONAL_IN_PEOPLE =
  /^(?:name|display name|user ?name|address|street|post ?code|postal code|zip(?: code)?|ip)$/;
const PEOPLE = lastWords(
  '(?:user|customer|member|employee|person|people|patient|contact|student|subscriber|guest|applicant|profile)s?(?: entity)?',
);
/** `hasPhone` and `notifyByEmail` are about such data, and hold none. */
const ABOUT = /^(?:is|has|uses?|show|hide|send|notify|allows?|requires?|verified|confirmed) /;

function personalFields({ rules, fields }: EntityPlan): string[] {
  const isPeople = PEOPLE.test(wordsOf(rules.wantedType));
  return fields.flatMap(({ key, column }) => {
    const isSettled = [rules.personal, rules.masked, rules.harmless, rules.doubtful].some((set) =>
      set.has(key),
    );
    if (isSettled || column.kind === 'boolean' || column.metadata.referencedColumn) return [];
    const isPersonal = [key.split('.').at(-1)!, column.metadata.databaseName]
      .map(wordsOf)
      .some(
        (words) =>
          !ABOUT.test(words) && (PERSONAL.test(words) || (isPeople && PERSONAL_IN_PEOPLE.test(words))),
      );
    return isPersonal ? `${rules.wantedType}.${key}` : [];
  });
}

export function checkEntities({
  catalog,
  options,
}: {
  catalog: Catalog;
  options: CaptureOptions;
}): DoctorFinding[] {
  const audited = [...catalog.entities.values()].filter(({ rules }) => rules.audited);
  const secret = doubtfulColumns(catalog).map(({ entityType, field }) => `${entityType}.${field}`);
  const personal = audited.flatMap(personalFields);
  return [
    catalog.entities.size && !audited.length
      ? warning('nothing_audited', 'No entity is audited. Mark one with @Audited(), or set auditAll.')
      : [],
    ...entityWarnings(catalog, options).map((message) => warning('entity_setup', message)),
    secret.length
      ? warning(
          'secret_columns',
          `These fields are recorded in clear, and may hold secrets: ${listed(secret)}. Mark each with @AuditMask(), or list it in redact.harmless.`,
        )
      : [],
    personal.length
      ? warning(
          'personal_columns',
          `These fields look like personal data, and cannot be erased apart from the rest of their entries: ${listed(personal)}. Mark each with @PersonalData(), or list it in redact.harmless.`,
        )
      : [],
  ].flat();
}
