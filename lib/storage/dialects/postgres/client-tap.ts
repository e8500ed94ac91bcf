import type { EventEmitter } from 'node:events';

/** What is added to the statements of one client, below TypeORM and so outside its log. */
export interface ClientTap {
  /** Ends each statement. */
  comment: string;
  /** A transaction has been started in name only. Whatever is sent next takes its BEGIN along. */
  owesBegin: boolean;
}

interface Wire {
  stream: { cork?(): void; uncork?(): void };
  parse(message: object): void;
  bind(message: object): void;
  execute(message: object): void;
}

interface Query extends EventEmitter {
  text: string;
  values?: unknown[];
  submit(wire: Wire): unknown;
  handleCommandComplete(message: unknown, wire: Wire): void;
}

type Config = Partial<Query> & { name?: string; callback?: unknown };

interface Client {
  constructor: { Query: new (...args: unknown[]) => Query };
  query: (first: unknown, ...rest: unknown[]) => unknown;
}

const taps = new WeakMap<object, ClientTap>();

export function clientTap(handle: unknown): ClientTap {
  const client = handle as Client;
  const known = taps.get(client);
  if (known) return known;
  const tap = { comment: '', owesBegin: false };
  taps.set(client, tap);
  const own = Object.hasOwn(client, 'query') ? client.query : undefined;
  // Looked up each time, because tracing libraries patch the prototype late.
  const send: Client['query'] = (...args) =>
    (own ?? (Object.getPrototypeOf(client) as Client).query).apply(client, args);
  client.query = (first, ...rest) => {
    if (tap.comment) first = withComment(first, tap.comment);
    if (!tap.owesBegin) return send(first, ...rest);
    tap.owesBegin = false;
    return sendAfterBegin(client, send, first, rest);
  };
  return tap;
}

function withComment(first: unknown, comment: string): unknown {
  if (typeof first === 'string') return first + comment;
  const config = first as Config;
  // A named statement must keep its text.
  if (typeof config.text !== 'string' || config.name) return first;
  return config.submit
    ? Object.assign(config, { text: config.text + comment })
    : { ...config, text: config.text + comment };
}

/** In one round trip if the statement has parameters: the messages of both then end in one Sync. */
function sendAfterBegin(client: Client, send: Client['query'], first: unknown, rest: unknown[]): unknown {
  const { Query } = client.constructor;
  if (first instanceof Query && first.values?.length) return send(afterBegin(first));
  const config = (typeof first === 'string' ? { text: first } : { ...(first as object) }) as Config;
  const [values = config.values] = rest;
  const isPlain = rest.length < 2 && !config.name && !config.callback && !(first as Config).submit;
  if (isPlain && Array.isArray(values) && values.length) {
    return new Promise((resolve, reject) => {
      send(
        afterBegin(
          new Query(config, values, (error: Error | null, result: unknown) =>
            error ? reject(error) : resolve(result),
          ),
        ),
      );
    }).catch((error: Error) => {
      // As pg does, so that the stack leads to the caller and not to the socket.
      Error.captureStackTrace(error);
      throw error;
    });
  }
  const begun = send('BEGIN') as Promise<unknown>;
  if (!(first as Partial<Query>).submit && typeof rest.at(-1) !== 'function')
    return begun.then(() => send(first, ...rest));
  // If BEGIN fails the connection is lost, which the statement reports too.
  begun.catch(() => undefined);
  return send(first, ...rest);
}

function afterBegin(query: Query): Query {
  const { submit, handleCommandComplete } = query as {
    submit: (wire: Wire) => unknown;
    handleCommandComplete: (message: unknown, wire: Wire) => void;
  };
  query.submit = (wire) => {
    wire.stream.cork?.();
    wire.parse({ text: 'BEGIN' });
    wire.bind({});
    wire.execute({});
    try {
      return submit.call(query, wire);
    } finally {
      wire.stream.uncork?.();
    }
  };
  // The first answer is that of BEGIN.
  query.handleCommandComplete = () => void (query.handleCommandComplete = handleCommandComplete);
  return query;
}
