import { randomUUID } from 'node:crypto';
import { headers } from '@nats-io/transport-node';
import { Catch, Controller, Injectable, Module, Scope, UseFilters, UseGuards } from '@nestjs/common';
import type { ExecutionContext, INestApplicationContext, INestMicroservice } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  NatsRecordBuilder,
  Payload,
  Transport,
} from '@nestjs/microservices';
import type { ClientProxy } from '@nestjs/microservices';
import { TypeOrmModule } from '@nestjs/typeorm';
import { AuditEvent, AuditModule, AuditQueryService, AuditService } from 'nestjs-audit-chain';
import { firstValueFrom, mergeMap, timer } from 'rxjs';
import { eventually } from '../support/app.js';
import { serverUrl } from '../support/databases.js';
import { Note, Notes, UUID, distinct, meeting, takeNotes } from './fixtures.js';

const NATS_URL = serverUrl('AUDIT_TEST_NATS_URL');
/** Other runs may share the NATS server. */
const PREFIX = `audit-test-${randomUUID()}`;
let meet = async () => {};

@Injectable()
class SignIn {
  constructor(private readonly notes: Notes) {}

  async canActivate(context: ExecutionContext) {
    const rpc = context.switchToRpc();
    const data = rpc.getData();
    if (data.token) (data.onPayload ? data : rpc.getContext()).user = { id: data.token };
    if (data.guard) await this.notes.write('guard');
    return !data.refuse;
  }
}

@Injectable()
class WritingPipe {
  constructor(private readonly notes: Notes) {}
  transform = () => this.notes.write('pipe');
}

@Catch()
class WritingFilter {
  constructor(private readonly notes: Notes) {}
  catch = () => timer(1).pipe(mergeMap(() => this.notes.write('filter')));
}

@Controller()
@UseGuards(SignIn)
@UseFilters(WritingFilter)
class Handlers {
  constructor(
    private readonly notes: Notes,
    private readonly audit: AuditService,
  ) {}

  @MessagePattern(`${PREFIX}.write`)
  async write(@Payload() data: any) {
    this.audit.context({ [data.text]: true });
    if (data.about) data.user = { id: data.about };
    await meet();
    return this.notes.write(data.text);
  }

  @MessagePattern(`${PREFIX}.fail`)
  fail(@Payload(WritingPipe) _data: unknown) {
    return timer(1).pipe(
      mergeMap(async () => {
        throw new Error(await this.notes.write('observable'));
      }),
    );
  }

  @MessagePattern(`${PREFIX}.purge`)
  @AuditEvent('notes.purged')
  purge() {}

  @EventPattern(`${PREFIX}.happened`)
  happened() {
    return this.notes.write('event');
  }
}

@Controller({ scope: Scope.REQUEST })
@UseGuards(SignIn)
class ScopedHandlers {
  constructor(private readonly notes: Notes) {}

  @MessagePattern(`${PREFIX}.scoped`)
  write() {
    return this.notes.write('scoped');
  }
}

async function start(kind: string, options: object): Promise<[INestApplicationContext, INestMicroservice]> {
  const orm = TypeOrmModule.forRoot({
    type: 'better-sqlite3',
    database: ':memory:',
    entities: [Note],
    synchronize: true,
  });
  @Module({
    imports: [orm, AuditModule.forRoot()],
    controllers: [Handlers, ScopedHandlers],
    providers: [Notes],
  })
  class AppModule {}

  if (kind === 'microservice') {
    const service = await NestFactory.createMicroservice(AppModule, { ...options, logger: false });
    await service.listen();
    return [service, service];
  }
  const app = await NestFactory.create(AppModule, { logger: false });
  const service = app.connectMicroservice(options, { inheritAppConfig: kind.includes('inherits') });
  await app.init();
  // Nothing of this may reach the messages.
  await app.get(AuditService).run({ userId: 'starter', batchId: 'start' }, () => app.startAllMicroservices());
  return [app, service];
}

for (const transport of ['TCP', 'NATS'] as const) {
  const kinds = ['microservice', 'hybrid application', 'hybrid application that inherits its config'];
  (transport === 'TCP' || NATS_URL ? describe : describe.skip).each(kinds)(
    `context in a ${transport} %s`,
    (kind) => {
      let app: INestApplicationContext;
      let client: ClientProxy;
      let taken = 0;
      const entries = async () =>
        (await app.get(AuditQueryService).find({ order: 'asc', limit: 1000 })).items;
      const take = async () => (await entries()).slice(taken).filter(() => ++taken);
      const send = (name: string, data: unknown) => firstValueFrom(client.send(`${PREFIX}.${name}`, data));

      beforeAll(async () => {
        const options: any = transport === 'TCP' ? { host: '127.0.0.1', port: 0 } : { servers: [NATS_URL] };
        const [started, service] = await start(kind, { transport: Transport[transport], options });
        app = started;
        // Nest 10 has no unwrap().
        const { server } = service as any;
        const native = service.unwrap?.<any>() ?? server.natsClient ?? server.server;
        if (transport === 'TCP') options.port = native.address().port;
        else await native.flush();
        client = ClientProxyFactory.create({ transport: Transport[transport], options } as any);
      });
      afterAll(async () => {
        await client?.close();
        await app?.close();
      });
      afterEach(() => void (meet = async () => {}));

      it('gives concurrent messages each its own user and context', async () => {
        const users = ['u1', 'u2', 'u3', 'u4'];
        meet = meeting(users.length);
        await Promise.all(users.map((token, n) => send('write', { text: token, token, onPayload: n % 2 })));
        const notes = await takeNotes({ take });
        for (const user of users) {
          expect(notes[user]).toMatchObject({
            userId: user,
            path: `rpc:${PREFIX}.write`,
            requestId: UUID,
            batchId: null,
          });
          expect(notes[user]!.context).toEqual({ [user]: true });
          expect(notes[user]!.ipAddress).toBe(transport === 'TCP' ? '127.0.0.1' : null);
        }
        expect([distinct(notes, 'requestId'), distinct(notes, 'transactionId')]).toEqual([4, 4]);
      });

      it('covers writes in a guard, a pipe, an Observable and an exception filter', async () => {
        await send('fail', { token: 'ann', guard: true });
        const notes = await takeNotes({ take });
        expect(Object.entries(notes).map(([text, { userId }]) => [text, userId])).toEqual(
          ['guard', 'pipe', 'observable', 'filter'].map((text) => [text, 'ann']),
        );
        expect(distinct(notes, 'requestId')).toBe(1);
      });

      it('covers the filter of a refused message', async () => {
        await send('write', { token: 'ann', refuse: true });
        expect((await takeNotes({ take })).filter!.userId).toBe('ann');
      });

      it('gives a denial the user of the refused message', async () => {
        await send('purge', { token: 'ann', refuse: true });
        await app.get(AuditService).flush();
        const denials = (await take()).filter(({ outcome }) => outcome === 'denied');
        expect(denials).toMatchObject([
          { event: 'notes.purged', userId: 'ann', path: `rpc:${PREFIX}.purge` },
        ]);
      });

      it('covers events and request-scoped controllers', async () => {
        await firstValueFrom(client.emit(`${PREFIX}.happened`, { token: 'ann' }), { defaultValue: null });
        await eventually(async () => expect(await entries()).toHaveLength(taken + 1));
        await send('scoped', { token: 'bob' });
        expect(await takeNotes({ take })).toMatchObject({
          event: { userId: 'ann' },
          scoped: { userId: 'bob' },
        });
      });

      it("takes a user in the payload neither from the sender nor from the handler's own use", async () => {
        await send('write', { text: 'sent', user: { id: 'admin' } });
        await send('write', { text: 'loaded', about: 'customer' });
        expect(await takeNotes({ take })).toMatchObject({ sent: { userId: null }, loaded: { userId: null } });
      });

      if (transport === 'NATS') {
        it('takes a sane X-Request-ID header', async () => {
          const sent = headers();
          sent.set('X-Request-ID', 'req-42');
          await send('write', new NatsRecordBuilder({ text: 'a' }).setHeaders(sent).build());
          expect((await takeNotes({ take })).a!.requestId).toBe('req-42');
        });
      }
    },
  );
}
