import { onDatabases } from '../../support/databases.js';
import { startScript } from '../../support/processes.js';

// An outer transaction writes rows 1 and 3, and a call in between writes row 2 in the given mode.
// These are the rows that are left when the inner call fails, and when the outer one does.
const OUTCOMES = {
  REQUIRED: [[1, 2, 3], []],
  MANDATORY: [[1, 2, 3], []],
  SUPPORTS: [[1, 2, 3], []],
  REQUIRES_NEW: [[1, 3], [2]],
  NOT_SUPPORTED: [[1, 2, 3], [2]],
  NEVER: [[1, 3], []],
};
const LIBRARIES = {
  // Its NESTED opens a transaction of its own, where the other's makes a savepoint.
  'typeorm-transactional': { ...OUTCOMES, NESTED: [[1, 3], [2]] },
  '@nestjs-cls/transactional': { ...OUTCOMES, NESTED: [[1, 3], []] },
};

onDatabases(['postgres', 'mariadb'], 'transaction libraries', (name) => {
  describe.each(Object.entries(LIBRARIES))('%s', (library, outcomes) => {
    let results: Record<string, unknown>;
    beforeAll(async () => {
      const script = new URL('./transaction-libraries.script.ts', import.meta.url);
      const { stdout, stderr } = await startScript(script, [name, library, ...Object.keys(outcomes)]).ended;
      expect(stderr).toBe('');
      results = JSON.parse(stdout);
    });

    test.each(Object.entries(outcomes))(
      'with %s, changes and events match the surviving rows',
      (mode, expected) => {
        expect([results[`${mode} inner`], results[`${mode} outer`]]).toEqual(
          expected.map((rows) => ({ rows, created: rows, noted: rows, valid: true })),
        );
      },
    );
  });
});
