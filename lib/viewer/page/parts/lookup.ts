import type { Stats } from '../../api/api-types.js';
import { apiUrl, getJson } from '../core/api.js';
import type { Params } from '../core/route.js';

export interface Types {
  types: string[];
  hint?: string;
}

export function getTypes(near: string | undefined, signal: AbortSignal): Promise<Types> {
  return getJson<Types>(apiUrl('types', { near }), signal);
}

function spelled(name: string, types: readonly string[]): string | undefined {
  return types.includes(name) ? name : types.find((type) => type.toLowerCase() === name.toLowerCase());
}

/**
 * The filters that a person means, if those are others than the ones given: a type in its own
 * letter case, or the record that a search such as "Order 3" names, provided that it has entries.
 */
export async function meantFilters(params: Params, signal: AbortSignal): Promise<Params | undefined> {
  const { text = '', entityType, entityId } = params;
  const gaps = entityId ? [] : [...text.matchAll(/\s*#|\s+/g)];
  if (!entityType && !gaps.length) return undefined;
  const { types } = await getTypes(undefined, signal);
  const own = entityType && spelled(entityType, types);
  if (own && own !== entityType) return { ...params, entityType: own };
  for (const { 0: gap, index } of gaps) {
    const record = {
      entityType: spelled(text.slice(0, index), types),
      entityId: text.slice(index + gap.length),
    };
    if (!record.entityType || !record.entityId || (own && own !== record.entityType)) continue;
    // The rest may be words that are no key of that type, which the server refuses.
    const page = await getJson<Stats>(apiUrl('stats', record), signal).catch(() => undefined);
    if (page?.total) return { ...params, ...record, text: '' };
  }
  return undefined;
}
