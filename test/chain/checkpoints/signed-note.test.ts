import { createHash, createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import fc from 'fast-check';
import {
  generateCheckpointKeys,
  NoteKeyError,
  parseSignerKey,
  parseVerifierKey,
} from '../../../lib/chain/checkpoints/note-keys.js';
import { openNote, signNote } from '../../../lib/chain/checkpoints/signed-note.js';
import { decodeText, tidyText } from '../../../lib/entry/decode-text.js';

const keys = generateCheckpointKeys('example.com/audit');
const signer = parseSignerKey(keys.signerKey);
const verifier = parseVerifierKey(keys.verifierKey);
const secret = keys.signerKey.slice(-44);
const text = 'example.com/audit\n42\nZürich 東京 🔒\n';
const note = signNote(text, signer);

const newSigner = (name: string) => parseSignerKey(generateCheckpointKeys(name).signerKey);
const signatureLine = (signed: string) => signed.slice(signed.lastIndexOf('\n\n') + 2);
const utf16le = (value: string) => Buffer.from(value, 'utf16le');
const utf16be = (value: string) => utf16le(value).swap16();

function failure(action: () => unknown): Error & { code?: string } {
  try {
    action();
  } catch (error) {
    return error as Error;
  }
  throw new Error('Expected a failure.');
}

describe('note keys', () => {
  it("are written in Go's encodings, with the id that the format recommends", () => {
    const seed = Buffer.from(secret, 'base64');
    const der = Buffer.concat([Buffer.from('302e020100300506032b657004220420', 'hex'), seed.subarray(1)]);
    const privateKey = createPrivateKey({ key: der, format: 'der', type: 'pkcs8' });
    const { x } = createPublicKey(privateKey).export({ format: 'jwk' });
    const data = Buffer.concat([Buffer.of(1), Buffer.from(x!, 'base64url')]);
    const id = createHash('sha256').update('example.com/audit\n').update(data).digest('hex').slice(0, 8);

    expect(seed[0]).toBe(1);
    expect(keys).toEqual({
      signerKey: `PRIVATE+KEY+example.com/audit+${id}+${secret}`,
      verifierKey: `example.com/audit+${id}+${data.toString('base64')}`,
    });
  });

  it('are new each time, and read back whatever their base64 holds', () => {
    const pairs = Array.from({ length: 60 }, () => generateCheckpointKeys('prüfung.example/日誌'));
    expect(new Set(pairs.map((pair) => pair.signerKey)).size).toBe(60);
    expect(pairs.some((pair) => pair.verifierKey.split('+').length > 3)).toBe(true);
    for (const { signerKey, verifierKey } of pairs) {
      expect(parseSignerKey(signerKey).verifier.verifierKey).toBe(verifierKey);
      expect(parseVerifierKey(verifierKey).verifierKey).toBe(verifierKey);
    }
  });

  it.each(['', 'a b', 'a+b', 'a\n', 'a\u00a0b', 'a\u0085b', 'a\x01', '\uFEFFa', '\ud800', undefined])(
    'cannot be named %j',
    (name) => expect(() => generateCheckpointKeys(name as string)).toThrow(/key name must not/),
  );

  it('may have white space and a byte order mark around them', () => {
    expect(parseSignerKey(`\uFEFF ${keys.signerKey} \r\n\r\n`).keyId).toBe(verifier.keyId);
    expect(parseVerifierKey(`\uFEFF\t${keys.verifierKey}\r\n`).verifierKey).toBe(keys.verifierKey);
  });

  const pem = generateKeyPairSync('ed25519').privateKey.export({ format: 'pem', type: 'pkcs8' });
  it.each<[string, unknown, RegExp]>([
    ['unset', undefined, /missing/],
    ['blank', ' \n', /empty/],
    ['the verifier key', keys.verifierKey, /may be the verifier key/],
    ['only the secret', secret, /does not begin with/],
    ['without its id', `PRIVATE+KEY+example.com/audit+${secret}`, /not of the form/],
    ['cut mid-group', keys.signerKey.slice(0, -1), /base64/],
    ['cut short', keys.signerKey.slice(0, -4), /29 key bytes/],
    ['renamed', keys.signerKey.replace('example', 'other'), /does not match its own id/],
    ['of another type', keys.signerKey.replace(secret, `Z${secret.slice(1)}`), /not an Ed25519 key/],
    ['quoted', `"${keys.signerKey}"`, /quotes/],
    ['URL-decoded', keys.signerKey.replaceAll('+', ' '), /URL decoding/],
    ['followed by another', `${keys.signerKey}\n${keys.verifierKey}`, /more than one line/],
    ['UTF-16 read as UTF-8', utf16le(keys.signerKey).toString(), /UTF-16/],
    ['PEM', pem, /PEM/],
  ])('name the cause, and not the secret, when a signer key is %s', (_case, key, cause) => {
    const error = failure(() => parseSignerKey(key as string));
    expect(error).toBeInstanceOf(NoteKeyError);
    expect(error.message).toMatch(cause);
    expect(inspect(error)).not.toContain(secret.slice(4, 16));
  });

  it('do not echo a signer key that was put in the wrong place', () => {
    const errors = [
      failure(() => parseVerifierKey(keys.signerKey)),
      failure(() => parseVerifierKey(keys.signerKey.slice('PRIVATE+KEY+'.length))),
      failure(() => generateCheckpointKeys(keys.signerKey)),
      failure(() => openNote(`text\n\n— ${keys.signerKey} AAAAAAAA\n`, [verifier])),
      failure(() => openNote(`${keys.signerKey}\n`, [verifier])),
    ];
    expect(errors[0]!.message).toMatch(/signer key was given as a verifier key/);
    expect(inspect(errors)).not.toContain(secret.slice(4, 16));
  });

  it('keep the secret out of a logged signer', () => {
    expect(inspect(signer, { depth: null, showHidden: true })).not.toContain(secret);
    expect(Object.keys(signer)).toEqual(['name', 'keyId', 'verifier', 'sign']);
  });
});

describe('signed notes', () => {
  const key = { name: 'example.com/audit', keyId: verifier.keyId };

  it('open to the text that was signed, from a string or from bytes', () => {
    const opened = { text, verifiedBy: [key], unverified: [] };
    expect(openNote(note, [verifier])).toEqual(opened);
    expect(openNote(new TextEncoder().encode(note), [signer.verifier])).toEqual(opened);
  });

  it('carry any lines, including blank ones and ones that look like signatures', () => {
    const line = fc.oneof(fc.string({ unit: 'grapheme' }), fc.constantFrom('', signatureLine(note).trim()));
    fc.assert(
      fc.property(fc.array(line, { minLength: 1 }), (lines) => {
        const signed = `${lines.join('\n')}\n`;
        expect(openNote(signNote(signed, signer), [verifier]).text).toBe(signed);
      }),
      { seed: 1 },
    );
  });

  it('are refused after any one bit is flipped', () => {
    const size = Buffer.byteLength(note);
    for (let bit = 0; bit < size * 8; bit++) {
      const bytes = Buffer.from(note);
      bytes[bit >> 3]! ^= 1 << (bit & 7);
      expect(failure(() => openNote(bytes, [verifier])).name).toBe('SignedNoteError');
    }
  });

  it('report changed text as a bad signature', () => {
    const changed = note.replace('\n42\n', '\n41\n');
    expect(failure(() => openNote(changed, [verifier])).code).toBe('bad_signature');
  });

  it('report another key of the same name as unknown, and name both', () => {
    const other = newSigner('example.com/audit').verifier;
    const error = failure(() => openNote(note, [other]));
    expect(error.code).toBe('unknown_signer');
    expect(error.message).toContain(verifier.keyId);
    expect(error.message).toContain(other.keyId);
  });

  it('list unknown signers apart, and a repeated signer once', () => {
    const witness = newSigner('witness.example');
    const cosigned = note + signatureLine(signNote(text, witness)) + signatureLine(note);
    expect(openNote(cosigned, [verifier, verifier])).toEqual({
      text,
      verifiedBy: [key],
      unverified: [{ name: 'witness.example', keyId: witness.keyId }],
    });
  });

  it('are refused when a known key has a bad signature beside a good one', () => {
    const mixed = note + signatureLine(signNote('other\n', signer));
    expect(failure(() => openNote(mixed, [verifier])).code).toBe('bad_signature');
  });

  it('open when two known keys share a name and an id', () => {
    const twin = { ...newSigner(key.name).verifier, keyId: key.keyId };
    expect(openNote(note, [twin, verifier]).verifiedBy).toEqual([key]);
  });

  it('may have 100 signatures, some of them large', () => {
    const large = `— pq.example ${Buffer.alloc(5000, 7).toString('base64')}\n`;
    expect(openNote(note + large.repeat(99), [verifier]).text).toBe(text);
    expect(() => openNote(note + large.repeat(100), [verifier])).toThrow(/more than 100/);
  });

  it.each<[string, unknown, RegExp]>([
    ['nothing', '', /empty/],
    ['no value', undefined, /neither a string nor bytes/],
    ['no signatures', text, /no blank line/],
    ['CRLF', note.replaceAll('\n', '\r\n'), /CRLF/],
    ['a tab', `\t${note}`, /U\+0009/],
    ['a lone surrogate', `\ud800${note}`, /surrogate/],
    ['invalid UTF-8', Buffer.concat([Buffer.of(0xff), Buffer.from(note)]), /UTF-8/],
    ['no last newline', note.trimEnd(), /end in a newline/],
    ['a trailing blank line', `${note}\n`, /no signature follows/],
    ['a trailing space', `${note.trimEnd()} \n`, /one space/],
    ['a dash that went through a code page', note.replace('—', 'ΓÇö'), /em dash/],
    ['unpadded base64', note.replace(/=\n$/, '\n'), /base64/],
    ['a key id alone', `${text}\n— a AAAAAA==\n`, /key id and a signature/],
  ])('are malformed with %s', (_case, input, cause) => {
    const error = failure(() => openNote(input as string, [verifier]));
    expect(error.code).toBe('malformed');
    expect(error.message).toMatch(cause);
  });

  it('point to a byte order mark when that may be why a signature fails', () => {
    expect(() => openNote(Buffer.from(`\uFEFF${note}`), [verifier])).toThrow(/byte order mark/);
  });

  it("make a stranger's name harmless in messages", () => {
    expect(() => openNote(`${text}\n— a\u009b2J\u202e AAAAAAAA\n`, [])).toThrow(
      'a<U+009B>2J<U+202E>+00000000',
    );
  });

  it.each(['', 'no newline', 'crlf\r\n', 'nul\0\n', '\udc00\n'])('cannot be made of %j', (input) => {
    expect(failure(() => signNote(input, signer)).code).toBe('malformed');
  });
});

describe('files that went through Windows or an editor', () => {
  const encodings: [string, (value: string) => Buffer][] = [
    ['UTF-8', (value) => Buffer.from(value)],
    ['UTF-8 with a mark', (value) => Buffer.from(`\uFEFF${value}`)],
    ['UTF-16LE', utf16le],
    ['UTF-16LE with a mark', (value) => utf16le(`\uFEFF${value}`)],
    ['UTF-16BE', utf16be],
    ['UTF-16BE with a mark', (value) => utf16be(`\uFEFF${value}`)],
  ];
  const edits: ((value: string) => string)[] = [
    (value) => value,
    (value) => value.replaceAll('\n', '\r\n'),
    (value) => value.replaceAll('\n', '\r\r\n'),
    (value) => value.replaceAll('\n', '\r'),
    (value) => value.replaceAll('\n', ' \t\n'),
    (value) => `\r\n${value}\r\n  \r\n`,
    (value) => value.trimEnd(),
  ];

  it.each(encodings)('work in %s', (_name, encode) => {
    for (const edit of edits) {
      const read = (value: string) => tidyText(decodeText(encode(edit(value))));
      expect(read(note)).toBe(note);
      expect(parseSignerKey(read(`${keys.signerKey}\n`)).keyId).toBe(verifier.keyId);
    }
  });

  it('are decoded from a view, which is left as it was', () => {
    const bytes = Buffer.concat([Buffer.of(1), utf16be(note), Buffer.of(2)]);
    const before = Buffer.from(bytes);
    expect(decodeText(bytes.subarray(1, -1))).toBe(note);
    expect(bytes).toEqual(before);
  });

  it('give empty text when they are empty or blank', () => {
    expect(decodeText(new Uint8Array())).toBe('');
    expect(tidyText('\uFEFF \r\n\n')).toBe('');
  });

  it.each<[string, Buffer, RegExp]>([
    ['Windows-1252', Buffer.from('text\n\n\x97 name\n', 'latin1'), /code page/],
    ['UTF-32LE', Buffer.from('fffe000061000000', 'hex'), /UTF-32/],
    ['UTF-32BE', Buffer.from('0000feff00000061', 'hex'), /UTF-32/],
    ['cut UTF-16', utf16le(`\uFEFF${note}`).subarray(0, -1), /odd number of bytes/],
    ['broken UTF-16', utf16be('\uFEFFa\ud800b'), /half of a character/],
    ['UTF-8 with UTF-16 appended', Buffer.concat([Buffer.from(note), utf16le('\r\n')]), /mixes encodings/],
    ['zeros', Buffer.alloc(64), /binary/],
  ])('are refused with the cause and their name when they are %s', (_name, bytes, cause) => {
    const { message } = failure(() => decodeText(bytes, 'File "a.note"'));
    expect(message).toMatch(cause);
    expect(message).toMatch(/^File "a.note" .* UTF-8\.$/);
  });
});

const vectors = process.env.AUDIT_TEST_VECTORS;

(vectors ? describe : describe.skip)('published vectors (in $AUDIT_TEST_VECTORS/signed-note)', () => {
  const load = (file: string) => JSON.parse(readFileSync(join(vectors!, 'signed-note', file), 'utf8'));

  it("opens the specification's example", () => {
    const example = load('c2sp.json').note;
    expect(openNote(example.note, [parseVerifierKey(example.verifierKey)]).text).toBe(
      'This is an example message.\n',
    );
  });

  it('finds the example that has no public key well formed', () => {
    const example = load('c2sp.json').checkpointParseOnly;
    const error = failure(() => openNote(example.note, []));
    expect(error.code).toBe('unknown_signer');
    expect(error.message).toContain(example.origin);
  });

  it("opens Go's note, and lays the same signature out in the same bytes", () => {
    const { sign } = load('go-note.json');
    const known = parseVerifierKey(sign.verifierKey);
    const signature = Buffer.from(sign.note.split(' ').at(-1), 'base64').subarray(4);
    expect(openNote(sign.note, [known]).text).toBe(sign.text);
    expect(signNote(sign.text, { ...known, verifier: known, sign: () => signature })).toBe(sign.note);
  });

  it("accepts and refuses Go's verifier keys", () => {
    const { verifierKeys, badVerifierKeys } = load('go-note.json');
    expect(verifierKeys.map((key: string) => parseVerifierKey(key).verifierKey)).toEqual(verifierKeys);
    expect(badVerifierKeys).not.toHaveLength(0);
    for (const { key } of badVerifierKeys) expect(() => parseVerifierKey(key)).toThrow(NoteKeyError);
  });

  it("gives Go's verdict on each note", () => {
    const { open, malformedNotesBase64 } = load('go-note.json');
    const codes: Record<string, string> = {
      malformed: 'malformed',
      unverified: 'unknown_signer',
      'invalid-signature': 'bad_signature',
    };
    expect(open).not.toHaveLength(0);
    for (const vector of open) {
      const run = () => openNote(vector.note, vector.verifierKeys.map(parseVerifierKey));
      const verdict = vector.expect === 'ok' ? run().verifiedBy.map(({ name }) => name) : failure(run).code;
      expect([vector.desc, verdict]).toEqual([vector.desc, vector.verifiedBy ?? codes[vector.expect]]);
    }
    for (const vector of malformedNotesBase64) {
      expect(failure(() => openNote(Buffer.from(vector.note, 'base64'), [])).code).toBe('malformed');
    }
  });
});
