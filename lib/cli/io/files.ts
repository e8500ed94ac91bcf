import { randomBytes } from 'node:crypto';
import { createReadStream, rmSync } from 'node:fs';
import { open, realpath, rename, stat, type FileHandle } from 'node:fs/promises';
import { SMALL_FILE_BYTES, fileError, smallText } from '../../wiring/environment/small-file.js';
import { CliError } from './exit.js';

export const OWNER_ONLY = 0o600;
export const ANYONE = 0o666;

/** A key or checkpoint file as text, whatever an editor saved it as. `source` is how errors name it. */
export async function readSmallFile(path: string, source: string): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of createReadStream(path) as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      if ((size += chunk.length) > SMALL_FILE_BYTES) break;
    }
  } catch (error) {
    throw fileError(error, source, 'read');
  }
  return smallText(Buffer.concat(chunks), source);
}

/** Lets a command refuse before it does any work. */
export async function refuseExisting(path: string, fix: string): Promise<void> {
  if ((await stat(path).catch(() => undefined))?.isFile()) {
    throw new CliError(`File "${path}" exists already. ${fix}`);
  }
}

export async function refuseSameFile(path: string, other: string, what: string): Promise<void> {
  const [real, otherReal] = await Promise.all([path, other].map((one) => realpath(one).catch(() => one)));
  if (real === otherReal) throw new CliError(`File "${path}" is ${what}. Choose another name.`);
}

export type Writer = (text: string | Uint8Array) => Promise<void>;

/** Fills a file that appears whole or not at all, also if the process is interrupted. */
export async function writeWhole<T>(
  path: string,
  mode: number,
  fill: (write: Writer) => Promise<T>,
): Promise<T> {
  const named = (error: unknown): never => {
    throw fileError(error, `File "${path}"`, 'written');
  };
  const writerTo =
    (file: FileHandle): Writer =>
    (text) =>
      file.appendFile(text).catch(named);

  // A pipe or a device is written to, never replaced.
  if ((await stat(path).catch(() => undefined))?.isFile() === false) {
    const device = await open(path, 'w').catch(named);
    return fill(writerTo(device)).finally(() => device.close());
  }
  const target = await realpath(path).catch(() => path);
  const partial = `${target}.${randomBytes(4).toString('hex')}.partial`;
  const file = await open(partial, 'wx', mode).catch(named);
  const discard = (): void => rmSync(partial, { force: true });
  process.once('exit', discard);
  try {
    const result = await fill(writerTo(file));
    await file.sync().catch(named);
    await file.close();
    await rename(partial, target).catch(named);
    return result;
  } finally {
    await file.close();
    discard();
    process.off('exit', discard);
  }
}
