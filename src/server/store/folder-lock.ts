import { existsSync, mkdirSync, readdirSync, rmSync, statSync, utimes, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LEASE_MILLIS, ownerMark, ownerState, TOUCH_MILLIS } from '../../delivery/owner';

const PREFIX = 'owner.';

export interface FolderLock {
  /** Throws if another server has taken the folder, as it may after this one was frozen. */
  check(): void;
  release(): void;
}

/** Each server leaves its mark and then looks for others, so two that start together cannot both go on. */
export async function lockFolder(folder: string, onWait: () => void): Promise<FolderLock> {
  mkdirSync(folder, { recursive: true });
  const name = PREFIX + ownerMark();
  const path = join(folder, name);
  writeFileSync(path, '');
  const timer = setInterval(() => utimes(path, new Date(), new Date(), () => {}), TOUCH_MILLIS).unref();
  const release = (): void => {
    clearInterval(timer);
    rmSync(path, { force: true });
  };
  const giveUpAt = Date.now() + LEASE_MILLIS + 1000;
  for (const other of readdirSync(folder).filter((file) => file.startsWith(PREFIX) && file !== name)) {
    const touchedAt = (): number => statSync(join(folder, other), { throwIfNoEntry: false })?.mtimeMs ?? 0;
    const state = (): string => ownerState(other.slice(PREFIX.length), touchedAt());
    const firstSeen = touchedAt();
    if (state() === 'leased') onWait();
    while (state() === 'leased' && touchedAt() === firstSeen && Date.now() < giveUpAt) await sleep(200);
    if (state() !== 'gone') {
      release();
      throw new Error(
        `another server (pid ${other.split('-')[1]}) is using ${folder}: stop it, or use another folder`,
      );
    }
    rmSync(join(folder, other), { force: true });
  }
  const check = (): void => {
    if (!existsSync(path)) throw new Error(`this server no longer owns ${folder}: restart it`);
  };
  return { check, release };
}
