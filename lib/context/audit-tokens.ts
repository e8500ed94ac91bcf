import { Inject } from '@nestjs/common';

type Service = abstract new (...args: never[]) => unknown;

/** The injection token of an audit service for a named data source. */
export function getAuditToken(service: Service, dataSource = 'default'): string {
  return `nestjs-audit-chain:${dataSource}:${service.name}`;
}

/** The token under which the decorators find what records for a data source. */
export function trailToken(dataSource: string): string {
  return `nestjs-audit-chain:${dataSource}:Trail`;
}

/** Injects an audit service of a named data source: `@InjectAudit(AuditChainService, 'billing')`. */
export function InjectAudit(service: Service, dataSource?: string): PropertyDecorator & ParameterDecorator {
  return Inject(getAuditToken(service, dataSource));
}
