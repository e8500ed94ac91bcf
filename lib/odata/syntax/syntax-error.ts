import { excerpt } from './wording.js';

/** The query options that can be parsed. */
export type QueryOption = '$filter' | '$orderby';

/** Why a text was refused: it is malformed, valid OData that is not parsed here, or over a limit. */
export type SyntaxErrorCode = 'invalid' | 'unsupported' | 'too_long' | 'too_deep';

/** A `$filter` or `$orderby` that cannot be parsed. The message is fit to show to whoever typed it. */
export class ODataSyntaxError extends Error {
  override readonly name = 'ODataSyntaxError';

  constructor(
    readonly option: QueryOption,
    /** Where the trouble starts in the text, counted from 0. */
    readonly position: number,
    /** The cause and the fix, without the position. */
    readonly reason: string,
    readonly code: SyntaxErrorCode = 'invalid',
  ) {
    super(`Cannot read ${option} at position ${position}: ${reason}`);
  }
}

/** Throws an {@link ODataSyntaxError} about the text being parsed. */
export type Fail = (position: number, reason: string, code?: SyntaxErrorCode) => never;

export function unsupported(fail: Fail, position: number, what: string, source: string, fix: string): never {
  return fail(position, `${what} ${excerpt(source)} is not supported. ${fix}`, 'unsupported');
}
