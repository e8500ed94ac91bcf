import { availableParallelism } from 'node:os';

// AUDIT_TEST_TYPEORM=0.3 runs the tests on that line of TypeORM, which is installed under an alias.
const line = process.env.AUDIT_TEST_TYPEORM;

export default {
  testMatch: ['<rootDir>/test/**/*.test.ts'],
  modulePathIgnorePatterns: [
    '<rootDir>/dist',
    '<rootDir>/.cache',
    '<rootDir>/test/bench',
    '<rootDir>/test/package',
  ],
  // The tests wait for servers much of the time, so even two cores are worth two workers.
  maxWorkers: Math.min(4, Math.max(2, availableParallelism() - 1)),
  workerIdleMemoryLimit: '1500MB',
  testTimeout: 60_000,
  extensionsToTreatAsEsm: ['.ts'],
  resolver: '<rootDir>/test/support/resolver.cjs',
  setupFiles: ['<rootDir>/test/support/sqlite-errors.cjs'],
  moduleNameMapper: {
    ...(line && { '^typeorm$': `typeorm-${line}` }),
    '^nestjs-audit-chain$': '<rootDir>/lib/index.ts',
    '^nestjs-audit-chain/(.+)$': '<rootDir>/lib/$1/index.ts',
    '^(\\.{1,2}/.*)\\.js$': '$1',
  },
  transform: {
    '\\.ts$': [
      '@swc/jest',
      {
        jsc: {
          target: 'es2022',
          parser: { syntax: 'typescript', decorators: true },
          transform: { legacyDecorator: true, decoratorMetadata: true, useDefineForClassFields: false },
        },
      },
    ],
  },
};
