import type { IncomingMessage } from 'node:http';
import { around } from '../around.js';
import { messageScope, watchUser } from '../message-scope.js';
import type { Scope } from '../scope.js';
import { handleInScope } from '../stay-in-scope.js';

// Messages on one socket overlap. Each keeps the user that its own code assigned, or else the one that the
// socket had when its guards passed. To tell them apart, `user` on the socket becomes an accessor; it reads
// and writes as before.

/** A socket of socket.io has these; one of another library may have none. */
interface Client {
  data?: unknown;
  request?: IncomingMessage;
  handshake?: { address?: string; headers?: IncomingMessage['headers'] };
  nsp?: { name?: string };
}

type Listener = (...args: unknown[]) => unknown;

interface Handler {
  message: unknown;
  callback: Listener;
}

/** The `ws` library shows the upgrade request only to the connection's listener. */
const upgrades = new WeakMap<Client, { request: IncomingMessage; address: string | undefined }>();

function socketScope(client: Client, event: unknown, payload?: unknown): Scope {
  const upgrade = upgrades.get(client);
  // Not `handshake.auth` or `handshake.query`: the client writes those.
  const holders = (): unknown[] => [
    client,
    client.data,
    client.handshake,
    client.request ?? upgrade?.request,
  ];
  for (const holder of holders()) watchUser(holder, client);
  const namespace = client.nsp?.name?.replace(/\/?$/, '/') ?? '/';
  return messageScope({
    transport: 'ws',
    source: client,
    path: `ws:${namespace}${typeof event === 'string' ? event : JSON.stringify(event)}`,
    payload,
    headers: client.handshake?.headers ?? upgrade?.request.headers,
    ipAddress: client.handshake?.address ?? upgrade?.address,
    holders,
  });
}

/** These three methods are Nest's `WebSocketAdapter` interface, so any adapter has them. */
function scopeAdapter(adapter: object | null | undefined): void {
  if (!adapter) return;
  around<[unknown, Listener]>(adapter, 'bindClientConnect', (bind, [server, listener]) =>
    bind(server, (...args) => {
      const [client, request] = args as [Client, IncomingMessage | undefined];
      if (request?.headers) upgrades.set(client, { request, address: request.socket?.remoteAddress });
      return handleInScope(socketScope(client, 'connect'), () => listener(...args));
    }),
  );
  around<[Client, Listener]>(adapter, 'bindClientDisconnect', (bind, [client, listener]) =>
    bind(client, (...args) => handleInScope(socketScope(client, 'disconnect'), () => listener(...args))),
  );
  around<[Client, Handler[], ...unknown[]]>(
    adapter,
    'bindMessageHandlers',
    (bind, [client, all, ...rest]) => {
      const scoped = all.map((handler) => ({
        ...handler,
        callback: (...args: unknown[]) =>
          handleInScope(socketScope(client, handler.message, args[0]), () => handler.callback(...args)),
      }));
      return bind(client, scoped, ...rest);
    },
  );
}

/** Opens a scope for each connection, message and disconnection, whichever adapter the application picks. */
export function scopeSocketMessages(config: { getIoAdapter(): object | null }): void {
  scopeAdapter(config.getIoAdapter());
  around<[object]>(config, 'setIoAdapter', (set, [adapter]) => {
    scopeAdapter(adapter);
    return set(adapter);
  });
}
