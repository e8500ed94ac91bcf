import { excerpt } from '../syntax/wording.js';

const MAX_LISTED = 20;

/** A query names a field that the schema does not have. */
export class SchemaValidationError extends Error {
  override readonly name = 'SchemaValidationError';
  /** The known field that was probably meant. */
  readonly suggestion: string | undefined;
  /** Where the field starts in the `$filter` or `$orderby`, counted from 0. */
  readonly position: number | undefined;

  constructor(
    /** The unknown field, as a path from the record. Inside a lambda, `i/Prize` is `Items/Prize`. */
    readonly field: string,
    details: { suggestion?: string; position?: number; known?: readonly string[] } = {},
  ) {
    super(`Unknown field ${excerpt(field)}. ${advise(details.suggestion, details.known ?? [])}`);
    this.suggestion = details.suggestion;
    this.position = details.position;
  }
}

function advise(suggestion: string | undefined, known: readonly string[]): string {
  if (suggestion !== undefined) return `Did you mean ${excerpt(suggestion)}?`;
  if (known.length === 0) return 'Remove it, or add it to the schema.';
  const more = known.length > MAX_LISTED ? ` and ${known.length - MAX_LISTED} more` : '';
  return `Use one of: ${known.slice(0, MAX_LISTED).join(', ')}${more}.`;
}
