import { createHash } from 'node:crypto';

/** A well-formed UUID that is the same for the same text. */
export function uuidFrom(text: string | Uint8Array): string {
  const hex = createHash('sha256').update(text).digest('hex');
  return hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-4$3-8$4-$5');
}
