import { logger } from '../../context/logger.js';
import type { AuditDraft } from '../../entry/audit-entry.js';

/** More than the sign-ups and webhooks that come in a row among other traffic. */
const REQUESTS_IN_A_ROW = 20;

export const MISSING_USER_FIX =
  'The default is request.user.id or request.user.sub. If the user is elsewhere, give AuditModule.forRoot() the "user" option; where there is none on purpose, have that return { type: \'anonymous\' }.';

type Acted = Pick<AuditDraft, 'kind' | 'hook' | 'requestId' | 'ipAddress' | 'userId' | 'userType'>;

/** Whether a client's request has changed a row. A job has no address, and another program no request id. */
export function isRequestedChange({ kind, hook, requestId, ipAddress }: Acted): boolean {
  return kind === 'change' && hook !== 'afterRead' && requestId !== null && ipAddress !== null;
}

export function isNobodys({ userId, userType }: Acted): boolean {
  return userId === null && userType === null;
}

/** Warns once if many requests in a row write with no user: the module then looks in the wrong place. */
export class MissingUsers {
  private readonly requests = new Set<string | null>();

  note(draft: AuditDraft): void {
    const { requests } = this;
    if (requests.size >= REQUESTS_IN_A_ROW || !isRequestedChange(draft)) return;
    if (!isNobodys(draft)) {
      if (requests.size) requests.clear();
    } else if (requests.add(draft.requestId).size === REQUESTS_IN_A_ROW) {
      logger.warn(
        `${REQUESTS_IN_A_ROW} requests in a row have changed audited rows with no user, so their entries do not say who did it. ${MISSING_USER_FIX}`,
      );
    }
  }
}
