import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { provesConsistency, provesInclusion } from '../../../lib/chain/proofs/merkle.js';

const vectors = process.env.AUDIT_TEST_VECTORS;
const bytes = (base64: string) => Buffer.from(base64, 'base64');

(vectors ? describe : describe.skip)('the RFC 6962 cases in $AUDIT_TEST_VECTORS/merkle', () => {
  function verdicts(file: string, accepts: (each: any, proof: Buffer[]) => boolean) {
    const cases: any[] = JSON.parse(readFileSync(join(vectors!, 'merkle', file), 'utf8'));
    expect(cases).toHaveLength(98);
    expect(cases.map((each) => [each.file, accepts(each, (each.proof ?? []).map(bytes))])).toEqual(
      cases.map((each) => [each.file, !each.wantErr]),
    );
  }

  test('of inclusion', () =>
    verdicts('inclusion.json', ({ leafIdx, leafHash, treeSize, root }, proof) =>
      provesInclusion(
        proof,
        { index: leafIdx, hash: bytes(leafHash) },
        { size: treeSize, root: bytes(root) },
      ),
    ));

  test('of consistency', () =>
    verdicts('consistency.json', ({ size1, root1, size2, root2 }, proof) =>
      provesConsistency(proof, { size: size1, root: bytes(root1) }, { size: size2, root: bytes(root2) }),
    ));
});
