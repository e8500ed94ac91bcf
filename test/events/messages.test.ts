import type { AddressInfo, Server } from 'node:net';
import { Controller, UseGuards } from '@nestjs/common';
import type { ExecutionContext } from '@nestjs/common';
import { ClientProxyFactory, MessagePattern, RpcException, Transport } from '@nestjs/microservices';
import { AuditEvent } from 'nestjs-audit-chain';
import { lastValueFrom } from 'rxjs';
import { withApp } from '../support/app.js';

const guard = {
  canActivate(context: ExecutionContext) {
    const verdict = context.switchToRpc().getData();
    if (verdict === 'throw') throw new RpcException('No entry');
    return verdict === 'allow';
  },
};

@Controller()
class Messages {
  @AuditEvent('asked')
  @MessagePattern('ask')
  @UseGuards(guard)
  ask() {
    return 'answer';
  }
}

test("a guard's refusal of a microservice message is one denied entry, in the message's scope", () =>
  withApp('sqlite', { http: 'express', controllers: [Messages] }, async (t) => {
    const host = '127.0.0.1';
    const service = t.app.connectMicroservice({ transport: Transport.TCP, options: { host, port: 0 } });
    await t.app.startAllMicroservices();
    // Nest 10 has no unwrap().
    const server = service.unwrap?.<Server>() ?? (service as any).server.server;
    const { port } = server.address() as AddressInfo;
    const client = ClientProxyFactory.create({ transport: Transport.TCP, options: { host, port } });
    const answers = [];
    for (const verdict of ['allow', 'refuse', 'throw']) {
      answers.push(await lastValueFrom(client.send('ask', verdict)).catch(({ message }) => message));
    }
    await client.close();
    await t.audit.flush();
    expect(answers).toEqual(['answer', 'Forbidden resource', 'No entry']);
    const requestId = expect.any(String);
    expect(await t.take()).toMatchObject(
      ['success', 'denied', 'denied'].map((outcome) => ({ outcome, requestId })),
    );
  }));
