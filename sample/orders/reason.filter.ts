import { Catch } from '@nestjs/common';
import type { ArgumentsHost, ExceptionFilter } from '@nestjs/common';
import type { Response } from 'express';
import { AuditReasonRequiredError } from 'nestjs-audit-chain';

/** Tells the client how this shop takes a reason. */
@Catch(AuditReasonRequiredError)
export class ReasonFilter implements ExceptionFilter {
  catch({ entityType }: AuditReasonRequiredError, host: ArgumentsHost): void {
    const message = `A ${entityType} needs a reason. Give it in the header x-reason.`;
    host.switchToHttp().getResponse<Response>().status(400).json({ message });
  }
}
