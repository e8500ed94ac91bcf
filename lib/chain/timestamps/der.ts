// As much of ASN.1 DER as RFC 3161 needs. Values are taken apart a level at a time, so depth costs nothing.
import { AuditError } from '../../entry/errors.js';

/** A timestamp cannot be had or trusted. The message is the cause, to be put in a sentence. */
export class TimestampError extends AuditError {
  override name = 'TimestampError';
}

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  octets: 0x04,
  null: 0x05,
  oid: 0x06,
  time: 0x18,
  sequence: 0x30,
  set: 0x31,
  /** The constructed, context-specific tag [0]. */
  first: 0xa0,
} as const;

export interface Der {
  tag: number;
  content: Buffer;
  /** With its tag and length. */
  whole: Buffer;
}

const damaged = (): TimestampError => new TimestampError('it is not an RFC 3161 response, or is damaged');

/** The values that follow each other in these bytes. */
export function readDer(bytes: Buffer): Der[] {
  const values: Der[] = [];
  for (let at = 0; at < bytes.length;) {
    let length = bytes[at + 1];
    let start = at + 2;
    if (length === undefined) throw damaged();
    if (length >= 0x80) {
      const digits = length - 0x80;
      if (digits < 1 || digits > 4 || start + digits > bytes.length) throw damaged();
      length = bytes.readUIntBE(start, digits);
      start += digits;
    }
    const end = start + length;
    if (end > bytes.length) throw damaged();
    values.push({ tag: bytes[at]!, content: bytes.subarray(start, end), whole: bytes.subarray(at, end) });
    at = end;
  }
  return values;
}

/** The content of a value that must be there, and have this tag. */
export function contentOf(value: Der | undefined, tag: number): Buffer {
  if (value?.tag !== tag) throw damaged();
  return value.content;
}

export function itemsOf(value: Der | undefined, tag: number = TAG.sequence): Der[] {
  return readDer(contentOf(value, tag));
}

/** An object identifier as the hex of its content. */
export function oidOf(value: Der | undefined): string {
  return contentOf(value, TAG.oid).toString('hex');
}

/** For values of less than 128 bytes, which is all that a request has. */
export function writeDer(tag: number, ...contents: Buffer[]): Buffer {
  const content = Buffer.concat(contents);
  return Buffer.concat([Buffer.of(tag, content.length), content]);
}
