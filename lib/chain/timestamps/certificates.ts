import { X509Certificate } from 'node:crypto';
import { decodeText } from '../../entry/decode-text.js';
import { AuditInputError } from '../../entry/errors.js';

const PEM = /-----BEGIN CERTIFICATE-----([\w\s+/=]+)-----END CERTIFICATE-----/g;
const TIME_STAMPING = '1.3.6.1.5.5.7.3.8';
const LONGEST_PATH = 6;

/** Every certificate in these PEM texts. */
export function readRoots(texts: readonly (string | Uint8Array)[]): X509Certificate[] {
  const roots = texts.flatMap((text) => {
    const blocks = (typeof text === 'string' ? text : decodeText(text, 'A certificate')).matchAll(PEM);
    return Array.from(blocks, ([, base64]) => readCertificate(Buffer.from(base64!, 'base64')));
  });
  if (roots.length && roots.every((root) => root !== undefined)) return roots;
  throw new AuditInputError(
    'The root certificates for timestamps cannot be read. Give them in PEM, which begins with "-----BEGIN CERTIFICATE-----".',
  );
}

export function readCertificate(der: Buffer): X509Certificate | undefined {
  try {
    const certificate = new X509Certificate(der);
    // A damaged key shows only when it is asked for.
    return certificate.publicKey.asymmetricKeyType && certificate;
  } catch {
    return undefined;
  }
}

export function isForTimestamps(certificate: X509Certificate): boolean {
  // Node gives the extended key usages under this name, and nothing if there are none.
  return (certificate.keyUsage as string[] | undefined)?.includes(TIME_STAMPING) ?? false;
}

/** Whether certificates that were valid at `time` lead from the signer to a root. Revocation is not looked up. */
export function leadsToRoot(
  signer: X509Certificate,
  others: readonly X509Certificate[],
  roots: readonly X509Certificate[],
  time: Date,
): boolean {
  const wasValid = ({ validFrom, validTo }: X509Certificate): boolean =>
    new Date(validFrom) <= time && time <= new Date(validTo);
  const issuers = [...roots, ...others].filter((issuer) => issuer.ca && wasValid(issuer));
  let reached = [signer].filter(wasValid);
  for (let length = 0; length < LONGEST_PATH; length++) {
    if (reached.some(({ raw }) => roots.some((root) => root.raw.equals(raw)))) return true;
    const below = reached;
    reached = issuers.filter((issuer) =>
      below.some((certificate) => certificate.checkIssued(issuer) && certificate.verify(issuer.publicKey)),
    );
  }
  return false;
}
