/** How many values of one series can wait. */
export const MAX_WAITING = 32;

/** Values lie in blocks of this many series, so that growing never copies much. */
const BLOCK_BITS = 8;
const BLOCK_SERIES = 1 << BLOCK_BITS;

const NO_ROOM = new Uint8Array(0);
const NO_VALUES = new Float64Array(0);

/** Holds what `take` gave last. */
export const taken = new Float64Array(MAX_WAITING);

/**
 * The latest values of a histogram's series, by the series' number. A service's requests find the processor's cache
 * cold, and each object that a record has to read then costs more than all its arithmetic. This reads one byte.
 */
export class Waiting {
  /** How many more values each series can take. A closed one has no room. */
  private room = NO_ROOM;
  private readonly blocks: Float64Array[] = [];

  /** False if the series is full or closed. */
  offer(series: number, value: number): boolean {
    const room = series < this.room.length ? this.room[series] : 0;
    if (room === 0) return false;
    this.room[series] = room - 1;
    this.blocks[series >> BLOCK_BITS][endOf(series) - room] = value;
    return true;
  }

  /** For an open series. */
  countOf(series: number): number {
    return MAX_WAITING - this.room[series];
  }

  /** Moves the values of an open series to `taken`, and gives their number. */
  take(series: number): number {
    const count = this.countOf(series);
    const block = this.blocks[series >> BLOCK_BITS];
    const start = endOf(series) - MAX_WAITING;
    for (let at = 0; at < count; at++) taken[at] = block[start + at];
    this.room[series] = MAX_WAITING;
    return count;
  }

  open(series: number): void {
    if (series >= this.room.length) this.room = grown(this.room, new Uint8Array(2 * series));
    const block = this.blocks[series >> BLOCK_BITS] ?? NO_VALUES;
    if (endOf(series) > block.length) {
      const length = Math.min(2 * endOf(series), BLOCK_SERIES * MAX_WAITING);
      this.blocks[series >> BLOCK_BITS] = grown(block, new Float64Array(length));
    }
    this.room[series] = MAX_WAITING;
  }

  close(series: number): void {
    this.room[series] = 0;
  }

  /** Lets go of the blocks that only higher numbers would need. */
  keepUpTo(series: number): void {
    this.blocks.splice((series >> BLOCK_BITS) + 1);
  }
}

/** Where the values of a series end in its block. */
function endOf(series: number): number {
  return ((series & (BLOCK_SERIES - 1)) + 1) * MAX_WAITING;
}

function grown<List extends Uint8Array | Float64Array>(old: List, larger: List): List {
  larger.set(old);
  return larger;
}
