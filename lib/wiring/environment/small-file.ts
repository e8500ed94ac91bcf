import { closeSync, openSync, readSync } from 'node:fs';
import { decodeText } from '../../entry/decode-text.js';
import { AuditSetupError, messageOf } from '../../entry/errors.js';

/** Keys and checkpoints are a few hundred bytes. */
export const SMALL_FILE_BYTES = 1024 * 1024;

const CAUSES: Record<string, string> = {
  ENOENT: 'there is no such file or directory',
  ENOTDIR: 'a part of its path is not a directory',
  EISDIR: 'it is a directory',
  EACCES: 'permission is denied',
  ENOSPC: 'the disk is full',
  ENAMETOOLONG: 'its name is too long',
};

/** Names the file in an error of the file system. Any other error is returned as it is. */
export function fileError(error: unknown, source: string, verb: 'read' | 'written'): unknown {
  const { code, syscall } = (error ?? {}) as NodeJS.ErrnoException;
  if (!syscall) return error;
  return new AuditSetupError(`${source} cannot be ${verb}: ${CAUSES[code!] ?? messageOf(error)}.`);
}

/** The text of a file's bytes, whatever an editor saved it as. `source` is how errors name it. */
export function smallText(bytes: Buffer, source: string): string {
  if (bytes.length > SMALL_FILE_BYTES)
    throw new AuditSetupError(`${source} is larger than 1 MiB, so it is not the right file.`);
  const text = decodeText(bytes, source);
  if (text.trim() === '') throw new AuditSetupError(`${source} is empty.`);
  return text;
}

/** A pipe or a device has no size to ask for, so it reads until there is too much. */
export function readSmallFileSync(path: string, source: string): string {
  const bytes = Buffer.alloc(SMALL_FILE_BYTES + 1);
  let size = 0;
  let file: number | undefined;
  try {
    file = openSync(path, 'r');
    for (let read = 1; read && size < bytes.length; size += read)
      read = readSync(file, bytes, size, bytes.length - size, null);
  } catch (error) {
    throw fileError(error, source, 'read');
  } finally {
    if (file !== undefined) closeSync(file);
  }
  return smallText(bytes.subarray(0, size), source);
}
