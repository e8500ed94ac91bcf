import { Controller, Get, Injectable, SetMetadata } from '@nestjs/common';
import type { CanActivate, ExecutionContext } from '@nestjs/common';
import { APP_GUARD } from '@nestjs/core';
import { DocumentBuilder, SwaggerModule } from '@nestjs/swagger';
import { AuditLifecycleService } from 'nestjs-audit-chain';
import { AuditViewerLinks, AuditViewerModule } from 'nestjs-audit-chain/viewer';
import type { AuditViewerOptions } from 'nestjs-audit-chain/viewer';
import { Invoice, SECRET, memorySink } from '../forwarding/fixtures.js';
import { eventually, useApp, withApp, type AppSetup, type TestApp } from '../support/app.js';
import { DATABASES } from '../support/databases.js';
import { inChromium } from './browser.js';
import { FRAMEWORKS } from './shop.js';

@Injectable()
class Bearer implements CanActivate {
  canActivate(context: ExecutionContext) {
    return context.switchToHttp().getRequest().headers.authorization === 'Bearer good';
  }
}

const viewer = (options: AuditViewerOptions, more: AppSetup = {}): AppSetup => ({
  entities: [Invoice],
  http: 'express',
  imports: [AuditViewerModule.register(options)],
  ...more,
});
const links = (t: TestApp) => t.app.get(AuditViewerLinks);
const basic = (credentials: string) => ({
  authorization: `Basic ${Buffer.from(credentials).toString('base64')}`,
});

async function ask(t: TestApp, path: string, headers = {}, method = 'GET') {
  const response = await fetch(t.url + path, { method, headers, redirect: 'manual' });
  const cookie = response.headers.get('set-cookie')?.split(';')[0] ?? '';
  return { status: response.status, headers: response.headers, body: await response.text(), cookie };
}
async function shown(t: TestApp, headers: object) {
  const { status, body } = await ask(t, '/audit/api/entries?kind=change', headers);
  return status === 200
    ? JSON.parse(body).value.map(({ entityId }: { entityId: string }) => entityId)
    : status;
}
async function trade(t: TestApp) {
  await t.audit.run({ tenantId: 'north' }, () => t.manager.insert(Invoice, { id: 1 }));
  await t.audit.run({ tenantId: 'south' }, () => t.manager.insert(Invoice, { id: 2 }));
}

describe('the options for signing in', () => {
  test.each<[unknown, RegExp]>([
    [{ basicAuth: { users: {} } }, /users is empty/],
    [{ basicAuth: { users: { ann: undefined } } }, /users.ann must be a non-empty string/],
    [{ basicAuth: { users: { ann: '' } } }, /users.ann must be a non-empty string/],
    [{ basicAuth: { users: { 'ann:b': 'c' } } }, /has a colon/],
    [{ basicAuth: { users: { ann: { password: 'a', tenantId: undefined } } } }, /tenantId is undefined/],
    [{ links: { url: '//example.com/audit' } }, /must be the viewer's URL or path/],
  ])('are refused as %j', (options, message) => {
    expect(() => AuditViewerModule.register(options as AuditViewerOptions)).toThrow(message);
  });
});

describe.each(FRAMEWORKS)('on %s', (http) => {
  describe('basicAuth', () => {
    const users = { ann: 'pä:ss', bob: { password: 'b', tenantId: 'north' }, eve: 'e' };
    const t = useApp(
      'sqlite',
      viewer({ basicAuth: { users }, authorize: ({ user }) => user?.id !== 'eve' }, { http }),
    );
    beforeAll(() => trade(t));

    test('has the browser ask until the name and the password are right', async () => {
      for (const headers of [
        {},
        basic('ann:b'),
        basic('ann'),
        basic('constructor:'),
        { authorization: 'Basic %' },
      ]) {
        const { status, headers: answered } = await ask(t, '/audit', headers);
        expect([status, answered.get('www-authenticate')]).toEqual([
          401,
          expect.stringMatching(/^Basic realm/),
        ]);
      }
      expect(await shown(t, basic('ann:pä:ss'))).toEqual(['2', '1']);
    });

    test('keeps a user to their tenant, and leaves authorize the last word', async () => {
      expect([await shown(t, basic('bob:b')), await shown(t, basic('eve:e'))]).toEqual([['1'], 403]);
    });
  });

  describe('a link', () => {
    const audit = { user: ({ auth }: { auth: { sub: string } }) => auth.sub };
    const t = useApp(
      'sqlite',
      viewer({ guards: [Bearer], authorize: ({ headers }) => 'authorization' in headers }, { http, audit }),
    );
    beforeAll(() => trade(t));

    test('signs in once, past guards that still hold for everyone else', async () => {
      const link = await links(t).create({ userId: 7 });
      expect((await ask(t, link, {}, 'HEAD')).status).toBe(401);
      const { status, headers, cookie } = await ask(t, link, { 'x-forwarded-proto': 'https' });
      expect([status, headers.get('location')]).toEqual([303, './']);
      expect(headers.get('set-cookie')).toMatch(/; Max-Age=3600; HttpOnly; SameSite=Lax; Secure$/);
      expect(await shown(t, { cookie: `a=b; ${cookie}` })).toEqual(['2', '1']);
      expect([(await ask(t, link)).status, (await ask(t, link, { cookie })).status]).toEqual([401, 303]);
      expect([await shown(t, {}), await shown(t, { authorization: 'Bearer good' })]).toEqual([
        403,
        ['2', '1'],
      ]);
    });

    test('binds its tenant and names its user, and neither can be changed', async () => {
      const link = await links(t).create({ userId: 8, tenantId: 'north' });
      const wider = Buffer.from('{"reader":{"userId":"8"},"keyId":null}').toString('base64url');
      expect((await ask(t, link.replace(/\.[^.]+$/, `.${wider}`))).status).toBe(401);
      expect(await shown(t, { cookie: `audit_viewer=${link.split('=')[1]}` })).toBe(403);
      const { cookie } = await ask(t, link);
      expect([
        await shown(t, { cookie }),
        await shown(t, { cookie: cookie.replace(/\..+/, `.${wider}`) }),
      ]).toEqual([['1'], 403]);
      await ask(t, '/audit/api/export', { cookie });
      expect((await t.query.find({ event: 'audit.exported' })).items).toMatchObject([
        { userId: '8', tenantId: 'north' },
      ]);
    });

    test.each([undefined, null, ''])('is refused for the tenant %j', (tenantId) =>
      expect(links(t).create({ userId: 7, tenantId: tenantId as string })).rejects.toThrow(/tenantId/),
    );
  });
});

describe.each(DATABASES)('links on %s', (name) => {
  test('are used once among instances, can be revoked, and hold back no sink or prune', () => {
    const sink = memorySink();
    const audit = { sinks: [sink], chain: { keys: [{ id: 'k', secret: SECRET }] } };
    return withApp(name, viewer({ links: true }, { audit }), (one) =>
      withApp(one.db, viewer({ links: true }, { audit }), async (other) => {
        const link = await links(one).create({ userId: 7 });
        const answers = await Promise.all([one, other, one, other].map((t) => ask(t, link)));
        expect(answers.map(({ status }) => status).sort()).toEqual([303, 401, 401, 401]);
        const { cookie } = answers.find(({ status }) => status === 303)!;
        await trade(one);
        for (const t of [one, other]) expect(await shown(t, { cookie })).toEqual(['2', '1']);
        const pruning = { before: new Date(), includeChained: true, dryRun: true };
        await eventually(async () =>
          expect(await one.app.get(AuditLifecycleService).prune(pruning)).toMatchObject({ deleted: 2 }),
        );
        expect(await links(other).revoke({ userId: 7 })).toEqual({ revoked: 1 });
        expect(await shown(one, { cookie })).toBe(401);
      }),
    );
  });

  test('expire, and their rows go', () =>
    withApp(name, viewer({ links: { linkMs: 1 } }), async (t) => {
      const link = await links(t).create({ userId: 7 });
      await new Promise((resolve) => setTimeout(resolve, 20));
      expect((await ask(t, link)).status).toBe(401);
      await links(t).create({ userId: 7 });
      expect(await t.dataSource.query('SELECT name FROM audit_cursors')).toHaveLength(1);
    }));
});

test('a link is for one viewer of several, and passes no global guard', () => {
  const Public = SetMetadata('public', true);
  const guard = {
    canActivate: (context: ExecutionContext) => Reflect.hasMetadata('public', context.getHandler()),
  };
  const imports = [
    AuditViewerModule.register({ links: true, decorators: [Public] }),
    AuditViewerModule.register({ links: true, decorators: [Public], path: 'second' }),
    AuditViewerModule.register({ links: true, path: '/closed/' }),
  ];
  return withApp(
    'sqlite',
    { http: 'express', imports, providers: [{ provide: APP_GUARD, useValue: guard }] },
    async (t) => {
      await expect(links(t).create({ userId: 7 })).rejects.toThrow(/Give "path"/);
      const link = await links(t).create({ userId: 7, path: 'second' });
      const tried = [
        link.replace('second', 'audit'),
        link,
        await links(t).create({ userId: 7, path: 'closed' }),
      ];
      const statuses = [];
      for (const each of tried) statuses.push((await ask(t, each)).status);
      expect(statuses).toEqual([401, 303, 403]);
    },
  );
});

test("the viewer stays out of the application's Swagger document", () => {
  @Controller('invoices')
  class Invoices {
    @Get() list() {}
  }
  return withApp('sqlite', viewer({ links: true }, { controllers: [Invoices] }), async ({ app }) =>
    expect(Object.keys(SwaggerModule.createDocument(app, new DocumentBuilder().build()).paths)).toEqual([
      '/invoices',
    ]),
  );
});

inChromium('a browser in an application with bearer tokens', (open) => {
  const configure: AppSetup['configure'] = (app) => app.setGlobalPrefix('api');

  test('opens the viewer by link, and keeps its cookie to the viewer', () =>
    withApp('sqlite', viewer({ guards: [Bearer] }, { configure }), async (t) => {
      await trade(t);
      const page = await open(`${t.url}${await links(t).create({ userId: 7 })}#/?entityId=2`);
      await page.getByText('created').first().waitFor({ state: 'attached' });
      expect(page.url()).toBe(`${t.url}/api/audit/#/?entityId=2`);
      expect(await page.context().cookies()).toMatchObject([{ path: '/api/audit', httpOnly: true }]);
    }));

  test('opens it by password', () =>
    withApp('sqlite', viewer({ basicAuth: { users: { ann: 'pä' } } }), async (t) => {
      await trade(t);
      const page = await open(`${t.url}/audit`, { httpCredentials: { username: 'ann', password: 'pä' } });
      await expect(page.locator('tbody').getByText('Invoice').first().textContent()).resolves.toContain(
        'Invoice',
      );
    }));
});
