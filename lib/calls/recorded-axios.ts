import { around } from '../context/around.js';
import { isRecord } from '../entry/checks.js';
import { AuditInputError } from '../entry/errors.js';
import type { Exchange } from './call-facts.js';
import { stopwatch, type CallLog } from './call-log.js';
import { headerPairs } from './headers.js';

/** An axios instance, as far as recording goes. */
export interface AxiosLike {
  interceptors: { request: object; response: object };
  getUri(config?: never): string;
}

interface Config {
  method?: string;
  baseURL?: string;
  url?: string;
  headers?: unknown;
  data?: unknown;
  auth?: { username?: string; password?: string };
}

interface Reply {
  config?: Config;
  status?: number;
  headers?: unknown;
  data?: unknown;
}

interface Interceptor {
  fulfilled(value: never): unknown;
  rejected?(error: unknown): unknown;
  synchronous?: boolean;
}

type Visit = [visit: (interceptor: Interceptor) => void];

const LOG = Symbol.for('nestjs-audit-chain.axios-log');

function urlOf(axios: AxiosLike, config: Config): string {
  try {
    return axios.getUri(config as never);
  } catch {
    // The call has failed for the same reason.
    return `${config.baseURL ?? ''}${config.url ?? ''}`;
  }
}

function describe(axios: AxiosLike, config: Config, reply: Reply | undefined): Omit<Exchange, 'durationMs'> {
  const { username = '', password = '' } = config.auth ?? {};
  return {
    method: config.method ?? 'GET',
    url: urlOf(axios, config),
    request: { headers: headerPairs(config.headers), body: config.data },
    response: reply && { headers: headerPairs(reply.headers), body: reply.data },
    statusCode: reply?.status ?? 0,
    credentials: config.auth && [`Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`],
  };
}

/** The interceptors for one call. */
function watchCall(axios: AxiosLike, log: CallLog): { request: Interceptor; response: Interceptor } {
  let passes = 0;
  let sent: Config = {};
  let elapsed = stopwatch();
  const record = (config: Config | undefined, reply?: Reply, failure?: Exchange['failure']): void => {
    log.record(() => ({ durationMs: elapsed(), ...describe(axios, config ?? sent, reply), failure }));
  };
  return {
    request: {
      synchronous: true,
      fulfilled(config: Config) {
        passes++;
        elapsed = stopwatch();
        return (sent = config);
      },
    },
    response: {
      fulfilled(reply: Reply) {
        record(reply?.config, reply);
        return reply;
      },
      rejected(error) {
        const { config, response } = (error ?? {}) as { config?: Config; response?: Reply };
        // An interceptor of the application that throws stops the request before it is made, unless it is
        // synchronous and handles its own error. The config tells this call's failure from an earlier one's.
        if (passes === 2 || (config?.headers && config.headers === sent.headers))
          record(config, response, { error });
        throw error;
      },
    },
  };
}

/**
 * Records the calls of an instance, and returns how to stop.
 *
 * An interceptor added with `use()` would see only what earlier ones pass on, and those unwrap
 * responses, swallow errors and retry. So ours are put next to the network as axios lists them,
 * which it does for each call: request interceptors, and straight afterwards response interceptors.
 */
export function recordAxios(given: unknown, log: CallLog): () => void {
  const axios = ((given as { axiosRef?: unknown } | undefined)?.axiosRef ?? given) as AxiosLike | undefined;
  const lists: (AxiosLike['interceptors'] & { [LOG]?: CallLog }) | undefined = axios?.interceptors;
  if (!axios || !isRecord(lists?.request) || !isRecord(lists.response) || !('forEach' in lists.request)) {
    throw new AuditInputError('attach() needs an axios instance, or the HttpService of @nestjs/axios.');
  }
  Object.defineProperty(lists, LOG, { value: log, configurable: true });
  let call: ReturnType<typeof watchCall> | undefined;
  around<Visit>(lists.request, 'forEach', (list, [visit]) => {
    const own = lists[LOG]?.isOn ? watchCall(axios, lists[LOG]) : undefined;
    // At both ends, since an option of axios decides which end runs last.
    if (own) visit(own.request);
    list(visit);
    if (own) visit(own.request);
    call = own;
  });
  around<Visit>(lists.response, 'forEach', (list, [visit]) => {
    if (call) visit(call.response);
    call = undefined;
    list(visit);
  });
  return () => {
    if (lists[LOG] === log) delete lists[LOG];
  };
}
