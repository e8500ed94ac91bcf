// RFC 3161 requests and responses, and the part of CMS (RFC 5652) that signs them.
import { constants, hash, verify } from 'node:crypto';
import type { X509Certificate } from 'node:crypto';
import { isForTimestamps, leadsToRoot, readCertificate } from './certificates.js';
import { TAG, TimestampError, contentOf, itemsOf, oidOf, readDer, writeDer, type Der } from './der.js';

/** An authority's statement that something existed at a time. */
export interface Timestamp {
  time: Date;
  /** The subject of the certificate that signed it. */
  authority: string;
  /** Whether that certificate leads to one of `timestampRoots`. If not, anyone may have made the timestamp. */
  trusted: boolean;
}

const OID = {
  sha256: '608648016503040201',
  signedData: '2a864886f70d010702',
  tstInfo: '2a864886f70d0109100104',
  contentType: '2a864886f70d010903',
  messageDigest: '2a864886f70d010904',
  rsaPss: '2a864886f70d01010a',
};
const DIGESTS = new Map([
  [OID.sha256, 'sha256'],
  ['608648016503040202', 'sha384'],
  ['608648016503040203', 'sha512'],
]);
const MOST_CERTIFICATES = 10;
const TIME = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)(\.\d+)?Z$/;

/** Asks for a timestamp on a note, with the authority's certificate. `nonce` is the content of a DER integer. */
export function timestampRequest(note: string, nonce: Buffer): Buffer {
  const sha256 = writeDer(
    TAG.sequence,
    writeDer(TAG.oid, Buffer.from(OID.sha256, 'hex')),
    writeDer(TAG.null),
  );
  return writeDer(
    TAG.sequence,
    writeDer(TAG.integer, Buffer.of(1)),
    writeDer(TAG.sequence, sha256, writeDer(TAG.octets, hash('sha256', note, 'buffer'))),
    writeDer(TAG.integer, nonce),
    writeDer(TAG.boolean, Buffer.of(0xff)),
  );
}

/**
 * Checks that a response is a signed timestamp on this note.
 *
 * @throws {TimestampError}
 */
export function openTimestamp(
  response: Buffer,
  note: string,
  { roots, nonce }: { roots?: readonly X509Certificate[] | undefined; nonce?: Buffer } = {},
): Timestamp {
  const [, , content, ...rest] = signedDataOf(response);
  const [type, wrapped] = itemsOf(content);
  if (oidOf(type) !== OID.tstInfo) throw new TimestampError('what it signs is no timestamp');
  const info = contentOf(itemsOf(wrapped, TAG.first)[0], TAG.octets);
  const time = timeIn(info, note, nonce);

  const certificates = (rest[0]?.tag === TAG.first ? itemsOf(rest[0], TAG.first) : [])
    .slice(0, MOST_CERTIFICATES)
    .flatMap(({ whole }) => readCertificate(whole) ?? []);
  const signer = signerOf(info, itemsOf(rest.at(-1), TAG.set)[0], certificates.filter(isForTimestamps));
  if (roots && !leadsToRoot(signer, certificates, roots, time)) {
    throw new TimestampError(
      'its certificate does not lead to one of the given roots, or was not valid then',
    );
  }
  // Node gives no subject for a certificate whose own is empty.
  const subject = (signer.subject as string | undefined) ?? '';
  return { time, authority: subject.replaceAll('\n', ', '), trusted: roots !== undefined };
}

function signedDataOf(response: Buffer): Der[] {
  const [only, ...more] = readDer(response);
  const [status, token] = itemsOf(more.length ? undefined : only);
  const code = contentOf(itemsOf(status)[0], TAG.integer).toString('hex');
  if (code !== '00' && code !== '01') {
    throw new TimestampError(`the authority refused it, with status ${parseInt(code.slice(0, 8), 16)}`);
  }
  const [type, content] = itemsOf(token);
  if (oidOf(type) !== OID.signedData) throw new TimestampError('it is not signed');
  return itemsOf(itemsOf(content, TAG.first)[0]);
}

function timeIn(info: Buffer, note: string, nonce: Buffer | undefined): Date {
  const [, , imprint, , generated, ...optional] = itemsOf(readDer(info)[0]);
  const [algorithm, digest] = itemsOf(imprint);
  const isOnNote =
    oidOf(itemsOf(algorithm)[0]) === OID.sha256 &&
    contentOf(digest, TAG.octets).equals(hash('sha256', note, 'buffer'));
  if (!isOnNote) throw new TimestampError('it is for another checkpoint');
  if (nonce && !optional.find(({ tag }) => tag === TAG.integer)?.content.equals(nonce)) {
    throw new TimestampError('it answers another request');
  }
  const text = contentOf(generated, TAG.time).toString('latin1');
  const time = new Date(TIME.test(text) ? text.replace(TIME, '$1-$2-$3T$4:$5:$6$7Z') : NaN);
  if (Number.isNaN(time.getTime())) throw new TimestampError('it has no valid time');
  return time;
}

function signerOf(info: Buffer, signerInfo: Der | undefined, candidates: X509Certificate[]): X509Certificate {
  const [, , digestAlgorithm, attributes, signatureAlgorithm, signature] = itemsOf(signerInfo);
  const digest = DIGESTS.get(oidOf(itemsOf(digestAlgorithm)[0]));
  if (!digest) throw new TimestampError('it is signed with another hash than SHA-256, SHA-384 or SHA-512');
  const attribute = (oid: string): Der | undefined => {
    const pairs = itemsOf(attributes, TAG.first).map((pair) => itemsOf(pair));
    return itemsOf(pairs.find(([name]) => oidOf(name) === oid)?.[1], TAG.set)[0];
  };
  const coversInfo =
    oidOf(attribute(OID.contentType)) === OID.tstInfo &&
    contentOf(attribute(OID.messageDigest), TAG.octets).equals(hash(digest, info, 'buffer'));
  if (!candidates.length) throw new TimestampError('it holds no certificate that is meant for timestamps');

  // The attributes are signed as a SET, though they are stored under another tag.
  const signed = Buffer.concat([Buffer.of(TAG.set), attributes!.whole.subarray(1)]);
  const bytes = contentOf(signature, TAG.octets);
  const isPss = oidOf(itemsOf(signatureAlgorithm)[0]) === OID.rsaPss;
  const signer = candidates.find(({ publicKey: key }) => {
    try {
      return verify(digest, signed, isPss ? { key, padding: constants.RSA_PKCS1_PSS_PADDING } : key, bytes);
    } catch {
      // OpenSSL throws for a key that does not go with this kind of signature.
      return false;
    }
  });
  if (!signer || !coversInfo) throw new TimestampError('its signature does not match');
  return signer;
}
