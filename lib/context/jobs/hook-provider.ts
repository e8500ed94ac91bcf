import { around } from '../around.js';
import { logger } from '../logger.js';

/** The class of a provider. Those of optional packages are known by name, so that none is imported. */
export interface ProviderClass {
  name: string;
  prototype: unknown;
}

/** Wraps `method` of a provider. `signature` is a method that tells it from a class of the same name. */
export function hookProvider<Args extends unknown[]>(
  provider: ProviderClass,
  signature: string,
  method: string,
  wrapper: (proceed: (...args: Args) => unknown, args: Args) => unknown,
): void {
  const prototype = provider.prototype as object;
  if (signature in prototype && !around(prototype, method, wrapper)) warnUnscoped(provider.name, method);
}

export function warnUnscoped(owner: string, method: string): void {
  logger.warn(
    `This version of ${owner} has no ${method}(), so its jobs get no audit scope. Wrap their work in audit.run().`,
  );
}
