// Numbers the live processes of a machine through the temp folder. A slot is a folder that holds its owner's mark:
//
//     otel-sketch-slots-<uid>/<group>.0/<mark>
//     otel-sketch-slots-<uid>/<group>.0.note      what its last owner left for the next
//
// A claim renames a folder with the new mark into that place, which fails while another mark is there. A dead
// owner's mark is removed by its name, so a process that is late in doing so cannot remove a live one's.
// The few calls are synchronous, so that the end of the process cannot come between them.
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ownerMark, ownerState, TOUCH_MILLIS } from '../delivery/owner';

const MAX_SLOTS = 1024;

/** The lowest slot of a group that was free. The constructor throws if the temp folder cannot be used. */
export class SlotLock {
  readonly slot: number;
  /** Its mark is gone, as after a long pause or a cleaning of the temp folder. Another may have the slot now. */
  isLost = false;
  private readonly folder: string;
  private readonly mark = ownerMark();
  private readonly timer: NodeJS.Timeout;

  constructor(group: string) {
    const stem = join(privateFolder(), group);
    this.slot = claimLowest(stem, this.mark);
    this.folder = `${stem}.${this.slot}`;
    this.timer = setInterval(() => this.touch(), TOUCH_MILLIS).unref();
  }

  readNote(): Buffer | undefined {
    return orUndefined(() => fs.readFileSync(`${this.folder}.note`));
  }

  /** Throws if it cannot be written. */
  writeNote(note: Uint8Array): void {
    fs.writeFileSync(`${this.folder}.draft`, note, { mode: 0o600 });
    fs.renameSync(`${this.folder}.draft`, `${this.folder}.note`);
  }

  release(): void {
    clearInterval(this.timer);
    vacate(this.folder, [this.mark]);
  }

  private touch(): void {
    const now = new Date(Date.now());
    fs.utimes(join(this.folder, this.mark), now, now, (error) => {
      if (error?.code === 'ENOENT') this.isLost = true;
    });
  }
}

/** Anyone may write to the temp folder, so what stands under our name there need not be ours. */
function privateFolder(): string {
  const user = process.geteuid?.();
  const folder = join(tmpdir(), `otel-sketch-slots-${user ?? 'user'}`);
  fs.mkdirSync(folder, { recursive: true, mode: 0o700 });
  const found = fs.lstatSync(folder);
  const isPrivate = user === undefined || (found.uid === user && (found.mode & 0o022) === 0);
  if (!found.isDirectory() || !isPrivate) throw new Error(`${folder} is not a private folder of this user`);
  return folder;
}

function claimLowest(stem: string, mark: string): number {
  const claim = `${stem}.${mark}`;
  fs.mkdirSync(claim);
  try {
    fs.writeFileSync(join(claim, mark), '');
    for (let slot = 0; slot < MAX_SLOTS; slot++) if (take(`${stem}.${slot}`, claim)) return slot;
    throw new Error(`none of ${MAX_SLOTS} slots could be claimed`);
  } finally {
    vacate(claim, [mark]);
  }
}

function take(folder: string, claim: string): boolean {
  const marks = orUndefined(() => fs.readdirSync(folder)) ?? [];
  const touchedAt = (mark: string): number => orUndefined(() => fs.statSync(join(folder, mark)).mtimeMs) ?? 0;
  if (marks.some((mark) => ownerState(mark, touchedAt(mark)) !== 'gone')) return false;
  vacate(folder, marks);
  try {
    fs.renameSync(claim, folder);
    return true;
  } catch {
    return false;
  }
}

/** The folder stays if another's mark has come into it. */
function vacate(folder: string, marks: string[]): void {
  for (const mark of marks) orUndefined(() => fs.unlinkSync(join(folder, mark)));
  orUndefined(() => fs.rmdirSync(folder));
}

function orUndefined<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}
