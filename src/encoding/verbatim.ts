import type { Reader, Writer } from '../sketch/bytes';

/** A point's statistics and bins as they came. Copying these costs far less than encoding them again. */
export class Verbatim {
  private readonly integersFrom: number;
  private readonly floatsFrom: number;
  private integersTo = 0;
  private floatsTo = 0;

  /** It starts where the readers stand now. */
  constructor(
    private readonly integers: Reader,
    private readonly floats: Reader,
  ) {
    this.integersFrom = integers.at;
    this.floatsFrom = floats.at;
  }

  end(): this {
    this.integersTo = this.integers.at;
    this.floatsTo = this.floats.at;
    return this;
  }

  copyTo(integers: Writer, floats: Writer): void {
    integers.copy(this.integers, this.integersFrom, this.integersTo);
    floats.copy(this.floats, this.floatsFrom, this.floatsTo);
  }
}
