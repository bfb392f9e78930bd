export interface Row {
  /** When the alarm must look at the row next. */
  due: number
  /** The row has the object to itself, so it needs no place in the queue. */
  alone?: boolean
}

const BATCH = 100
/** An object may only have six connections open. */
const LANES = 6
const LAZY_WRITE_DELAY = 50
/** An alarm that is later than this has been given up. */
const OVERDUE = 90_000

const queueKey = (id: string, { due }: Row): string => `d:${`${due}`.padStart(15, '0')}:${id}`

/** Calls `visit` on every item, a few at a time. */
export async function inLanes<T>(items: T[], visit: (item: T) => Promise<unknown>): Promise<void> {
  const queue = items.values()
  const lane = async () => {
    for (const item of queue) await visit(item)
  }
  await Promise.all(Array.from({ length: LANES }, lane))
}

/**
 * An object's rows by id, each with a due time, behind the object's one alarm. It uses the
 * key-value API of SQLite storage, which creates nothing until the first write.
 */
export class Table<R extends Row> {
  readonly #storage: DurableObjectStorage
  readonly #lazy = new Map<string, R>()
  readonly #grain: number
  #armedFor = 0
  #ringing = false

  /** Rows that fall due within the same `grain` milliseconds share an alarm. */
  constructor(storage: DurableObjectStorage, grain = 1) {
    this.#storage = storage
    this.#grain = grain
  }

  get(id: string): R | undefined {
    return this.#lazy.get(id) ?? this.#storage.kv.get<R>(`r:${id}`)
  }

  list(after: string, limit: number): [id: string, row: R][] {
    const rows = this.#storage.kv.list<R>({ prefix: 'r:', startAfter: `r:${after}`, limit })
    return Array.from(rows, ([key, row]) => [key.slice(2), row])
  }

  /** Writes or deletes a row. Nothing here awaits, so it commits together with its alarm. */
  put(id: string, row?: R): void {
    const { kv } = this.#storage
    const old = kv.get<R>(`r:${id}`)
    if (!old && !row) return
    this.#lazy.delete(id)
    if (old?.due !== row?.due) {
      if (old && !old.alone) kv.delete(queueKey(id, old))
      if (row && !row.alone) kv.put(queueKey(id, row), id)
    }
    if (row) kv.put(`r:${id}`, row)
    else kv.delete(`r:${id}`)
    if (this.#armedFor < Date.now() - OVERDUE) this.#armedFor = 0
    if (!this.#ringing && (!this.#armedFor || !row || row.due < this.#armedFor)) {
      this.#arm(row?.alone ? row.due : undefined)
    }
  }

  /** Writes soon, off the reply's path. Only for a change that may be lost and leaves `due` alone. */
  putLazily(id: string, row: R): void {
    if (!this.#lazy.size) {
      setTimeout(() => {
        for (const [id, row] of this.#lazy) this.put(id, row)
      }, LAZY_WRITE_DELAY)
    }
    this.#lazy.set(id, row)
  }

  /** The alarm: visits a batch of due rows, each of which `visit` must delete or postpone. */
  async ring(visit: (id: string) => Promise<unknown>): Promise<void> {
    const now = Date.now()
    const due = this.#upcoming(BATCH).filter(([, at]) => at <= now)
    this.#ringing = true
    this.#armedFor = 0
    try {
      await inLanes(due, ([id]) => visit(id))
    } finally {
      this.#ringing = false
    }
    if (this.#upcoming(1).length) return this.#arm()
    // Even an empty database is billed until this call.
    await this.#storage.deleteAll()
  }

  #upcoming(limit: number): [id: string, due: number][] {
    const queue = [...this.#storage.kv.list<string>({ prefix: 'd:', limit })]
    return queue.length
      ? queue.map(([key, id]) => [id, Number(key.slice(2, 17))])
      : this.list('', 1).map(([id, row]) => [id, row.due])
  }

  /** Given `due`, it asks no query, which a new object would first have to prepare. */
  #arm(due = this.#upcoming(1)[0]?.[1] ?? Date.now()): void {
    const now = Date.now()
    const at = due > now ? Math.ceil(due / this.#grain) * this.#grain : due
    if (at !== this.#armedFor) this.#storage.setAlarm(at)
    this.#armedFor = at
  }
}
