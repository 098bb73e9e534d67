// Tells whether the process that left its mark on a folder still runs. Used by the spool and the server.
import { randomBytes } from 'node:crypto';
import { readFileSync, readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { hashText } from '../util/text';

/** A process whose pid means nothing here, as in another container, lives while it touches its mark. */
export const LEASE_MILLIS = 30_000;
export const TOUCH_MILLIS = 5000;

function orEmpty(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

/** The same for processes that can see each other's pids. */
function pidSpace(): string {
  const boot = orEmpty(() => readFileSync('/proc/sys/kernel/random/boot_id', 'utf8'));
  return hashText(hostname() + boot + orEmpty(() => readlinkSync('/proc/self/ns/pid'))).toString(36);
}

/** On Linux, what tells a process from a later one with its pid. */
function birth(pid: number): string {
  const stat = orEmpty(() => readFileSync(`/proc/${pid}/stat`, 'utf8'));
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields[0] === 'Z' ? 'zombie' : (fields[19] ?? '');
}

/** A new mark of this process, fit for a file name. */
export function ownerMark(): string {
  return [pidSpace(), process.pid, birth(process.pid), randomBytes(4).toString('hex')].join('-');
}

/** `leased` means that it may be gone, which will show when its lease runs out. */
export function ownerState(mark: string, touchedAt: number): 'running' | 'leased' | 'gone' {
  const [space, pid, born] = mark.split('-');
  if (!(Number(pid) > 0)) return 'gone';
  if (space !== pidSpace()) return Date.now() - touchedAt < LEASE_MILLIS ? 'leased' : 'gone';
  try {
    process.kill(Number(pid), 0);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EPERM') return 'gone';
  }
  return [born, ''].includes(birth(Number(pid))) ? 'running' : 'gone';
}
