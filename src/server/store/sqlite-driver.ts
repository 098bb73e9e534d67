// SQLite from Node where it has one, and from WebAssembly on Node 20. Both read and write the same file.
import { ensure } from '../../util/maps';

export const DATABASE_FILE = 'otel-sketch.sqlite';

export type Value = string | number | Uint8Array | null;

interface Statement {
  run(values: Value[]): unknown;
  all(values: Value[]): unknown[];
  finalize?(): void;
}

interface Connection {
  exec(sql: string): void;
  prepare(sql: string): Statement;
  close(): void;
}

interface BuiltIn {
  DatabaseSync: new (
    path: string,
  ) => Omit<Connection, 'prepare'> & {
    prepare(sql: string): { run(...values: Value[]): unknown; all(...values: Value[]): unknown[] };
  };
}

function connect(path: string): Connection {
  const builtIn = process.getBuiltinModule('node:sqlite') as BuiltIn | undefined;
  if (!builtIn) return new (require('node-sqlite3-wasm').Database)(path);
  const database = new builtIn.DatabaseSync(path);
  return {
    exec: (sql) => database.exec(sql),
    close: () => database.close(),
    prepare(sql) {
      const statement = database.prepare(sql);
      return { run: (values) => statement.run(...values), all: (values) => statement.all(...values) };
    },
  };
}

export class Sqlite {
  private readonly connection: Connection;
  private readonly statements = new Map<string, Statement>();
  private pageBytes: number | undefined;

  constructor(path: string) {
    this.connection = connect(path);
  }

  exec(sql: string): void {
    this.connection.exec(sql);
  }

  run(sql: string, ...values: Value[]): void {
    this.use(sql, (statement) => statement.run(values));
  }

  all<Result>(sql: string, ...values: Value[]): Result[] {
    return this.use(sql, (statement) => statement.all(values)) as Result[];
  }

  /** The values of a query's one column, which it must call `value`. */
  column<Result>(sql: string, ...values: Value[]): Result[] {
    return this.all<{ value: Result }>(sql, ...values).map(({ value }) => value);
  }

  transaction<Result>(work: () => Result): Result {
    this.exec('BEGIN IMMEDIATE');
    try {
      const result = work();
      this.exec('COMMIT');
      return result;
    } catch (error) {
      // After a full disk, SQLite has rolled back by itself.
      ignoringErrors(() => this.exec('ROLLBACK'));
      throw error;
    }
  }

  /** Within a transaction: undoes work that fails. It throws only if the whole transaction is lost. */
  savepoint<Result>(work: () => Result): { result: Result } | { error: unknown } {
    this.run('SAVEPOINT work');
    try {
      const result = work();
      this.run('RELEASE work');
      return { result };
    } catch (error) {
      try {
        this.exec('ROLLBACK TO work; RELEASE work');
      } catch {
        throw error;
      }
      return { error };
    }
  }

  /** The value of a pragma that is a number. */
  pragma(name: string): number {
    return this.all<Record<string, number>>(`PRAGMA ${name}`)[0][name];
  }

  /** Free bytes are in pages that deleted data has left. */
  size(): { bytes: number; freeBytes: number } {
    this.pageBytes ??= this.pragma('page_size');
    return {
      bytes: this.pragma('page_count') * this.pageBytes,
      freeBytes: this.pragma('freelist_count') * this.pageBytes,
    };
  }

  /** Only a file that was created for it can give free pages back. */
  canShrink(): boolean {
    return this.pragma('auto_vacuum') !== 0;
  }

  /** The smallest write there is. It changes nothing. */
  touch(): void {
    this.exec(`PRAGMA user_version = ${this.pragma('user_version')}`);
  }

  close(): void {
    for (const sql of this.statements.keys()) this.discard(sql);
    this.connection.close();
  }

  private use<Result>(sql: string, call: (statement: Statement) => Result): Result {
    try {
      return call(ensure(this.statements, sql, () => this.connection.prepare(sql)));
    } catch (error) {
      // The WebAssembly driver cannot use a statement again once it has failed.
      this.discard(sql);
      throw error;
    }
  }

  private discard(sql: string): void {
    ignoringErrors(() => this.statements.get(sql)?.finalize?.());
    this.statements.delete(sql);
  }
}

function ignoringErrors(tidy: () => void): void {
  try {
    tidy();
  } catch {
    // The error that made this necessary is the one to tell.
  }
}
