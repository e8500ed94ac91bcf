import type { Params } from '../core/route.js';

/** One filter of the list. Its name is the same in the page's URL and in the API. */
export interface Filter {
  name: string;
  label: string;
  /** Under "More filters". */
  rare?: boolean;
  choices?: readonly string[];
  example?: string;
}

export const SEARCH: Filter = {
  name: 'text',
  label: 'Search',
  example: 'Search values and reasons, or name a record: Order 3',
};

export const FILTERS: readonly Filter[] = [
  SEARCH,
  { name: 'entityType', label: 'Type' },
  { name: 'entityId', label: 'Record id' },
  { name: 'event', label: 'Event' },
  { name: 'userId', label: 'User' },
  { name: 'ipAddress', label: 'IP address' },
  { name: 'kind', label: 'Kind', rare: true, choices: ['change', 'event', 'call', 'system'] },
  { name: 'outcome', label: 'Outcome', rare: true, choices: ['success', 'failure', 'denied'] },
  {
    name: 'severity',
    label: 'Severity',
    rare: true,
    choices: ['debug', 'info', 'warning', 'error', 'security'],
  },
  { name: 'changed', label: 'Changed field', rare: true },
  { name: 'tenantId', label: 'Tenant', rare: true },
  { name: 'filter', label: 'OData filter', rare: true, example: 'meta/statusCode ge 500' },
];

/** The filters among the page's parameters. */
export function criteriaOf(params: Params): Params {
  return Object.fromEntries(
    [...FILTERS.map(({ name }) => name), 'from', 'to']
      .filter((name) => params[name])
      .map((name) => [name, params[name]]),
  );
}
