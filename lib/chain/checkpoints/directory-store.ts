import { randomUUID } from 'node:crypto';
import { mkdir, open, readFile, readdir, rename, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { CheckpointStore } from './checkpoint-options.js';
import type { Checkpoint } from './checkpoint.js';

const LENGTH_DIGITS = 15;
const FILE_NAME = /^\d{15}-\d{8}T\d{9}Z\.checkpoint$/;
const STAMP = '.tsr';
const STAMP_NAME = /^\d{15}-\d{8}T\d{9}Z\.checkpoint\.tsr$/;
const READ_ATTEMPTS = 5;

const isAbsent = (error: unknown): boolean => (error as { code?: string }).code === 'ENOENT';

function fileName({ sequence, time }: Checkpoint): string {
  return `${String(sequence).padStart(LENGTH_DIGITS, '0')}-${time.toISOString().replace(/[-:.]/g, '')}.checkpoint`;
}

/**
 * One file a checkpoint. Names sort by length and then by time, so neither a slow instance nor a
 * wrong clock can put a shorter chain last. Any number of processes may share the directory.
 *
 * Of several notes on one length only the first and the last are kept, so an idle application leaves two
 * files. A busy one adds a file per period and instance.
 */
export class DirectoryStore implements CheckpointStore {
  private readonly directory: string;

  /** A process that only reads sets `mustExist`: to it, a missing directory is a mistyped path. */
  constructor(
    directory: string,
    private readonly mustExist: boolean,
  ) {
    this.directory = resolve(directory);
  }

  async save(note: string, checkpoint: Checkpoint): Promise<void> {
    const own = fileName(checkpoint);
    await mkdir(this.directory, { recursive: true });
    await this.write(own, note);
    // Of the notes on one length, the first and the last say all that those between them do.
    const alike = (await readdir(this.directory))
      .filter((name) => name.startsWith(own.slice(0, LENGTH_DIGITS)))
      .sort();
    const notes = alike.filter((name) => FILE_NAME.test(name));
    const stamped = alike.filter((name) => STAMP_NAME.test(name)).map((name) => name.slice(0, -STAMP.length));
    // The earliest timestamp proves the most, so it stays with its note.
    const kept = [notes[0], notes.at(-1), stamped.find((name) => notes.includes(name))];
    const isRepeat = (name: string): boolean => !kept.includes(name);
    const repeats = [...notes.filter(isRepeat), ...stamped.filter(isRepeat).map((name) => name + STAMP)];
    // A directory that forbids deleting is a good place for checkpoints.
    await Promise.allSettled(repeats.map((name) => rm(join(this.directory, name))));
  }

  saveTimestamp(response: Uint8Array, checkpoint: Checkpoint): Promise<void> {
    return this.write(fileName(checkpoint) + STAMP, response);
  }

  async latest(): Promise<Uint8Array | undefined> {
    for (let attempt = 1; ; attempt++) {
      const name = (await this.names()).at(-1);
      if (name === undefined) return undefined;
      try {
        return await readFile(join(this.directory, name));
      } catch (error) {
        // Another process has replaced it by a later one.
        if (!isAbsent(error) || attempt === READ_ATTEMPTS) throw error;
      }
    }
  }

  private async names(): Promise<string[]> {
    try {
      return (await readdir(this.directory)).filter((name) => FILE_NAME.test(name)).sort();
    } catch (error) {
      if (isAbsent(error) && !this.mustExist) return [];
      throw error;
    }
  }

  /** Through any crash, a file with a checkpoint's name is whole. */
  private async write(name: string, content: string | Uint8Array): Promise<void> {
    const temporary = join(this.directory, `.${randomUUID()}.tmp`);
    const file = await open(temporary, 'wx');
    try {
      try {
        await file.writeFile(content);
        await file.sync();
      } finally {
        await file.close();
      }
      await rename(temporary, join(this.directory, name));
    } catch (error) {
      await rm(temporary, { force: true });
      throw error;
    }
  }
}
