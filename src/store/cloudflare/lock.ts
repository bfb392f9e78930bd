import { DurableObject } from 'cloudflare:workers'
import { type Attempt, type Command, FORMAT, type Reply } from '../../attempt/record.ts'
import { unknownChange } from '../../attempt/time.ts'
import { type Step, transition } from '../../attempt/transition.ts'
import { unknownEntry, unknownList } from '../lists.ts'
import { WaitingRoom } from '../waiting-room.ts'
import { lookUp } from './bindings.ts'
import { dropCopy, readCopy, writeCopy } from './body-copy.ts'
import { bodyKey, bodyStore, getBody, isBucket } from './body-store.ts'
import type { Layout, LockReply } from './layout.ts'
import { lockChores, logFailure } from './lock-chores.ts'
import { forwardIfMoved } from './lock-move.ts'
import { type Chore, type LockRow, SPREAD, save } from './lock-row.ts'
import { Table } from './table.ts'

const DAY = 864e5
const FIRST_PAUSE = 5000

const isNewer = (row: LockRow): boolean => row.v !== FORMAT || (row.attempt?.v ?? FORMAT) !== FORMAT

/** A window that ends before the copy could be dropped has no use for the body store. */
const bindingFor = ({ until, settledAt = 0 }: Attempt, { bodies }: Layout): string | false =>
  until > settledAt + SPREAD && bodies

/**
 * The only authority on its attempts: one scoped key's, or a shard's.
 * @example
 * export { IdempotencyLock } from 'edge-idempotency/durable-objects'
 */
export class IdempotencyLock extends DurableObject<unknown> {
  readonly #kv = this.ctx.storage.kv
  readonly #rows = new Table<LockRow>(this.ctx.storage, 1000)
  readonly #runChores = lockChores(this.#rows, this.#kv, this.env)
  readonly #room = new WaitingRoom()

  async send(id: string, command: Command, layout: Layout): Promise<LockReply> {
    let row!: LockRow
    const { reply, withBody } = await this.#room.apply(id, command, () => {
      row = this.#rows.get(id) ?? { v: FORMAT, due: 0, layout, alone: !layout.shards, chores: {} }
      return isNewer(row)
        ? { reply: { outcome: 'unsupported', now: Date.now() } }
        : this.#apply(id, row, command, layout)
    })
    if (withBody) reply.body = await this.#read(id, row).catch(logFailure)
    if (command.type === 'erase' && reply.outcome !== 'unsupported') {
      await this.#runChores(id)
      reply.pending = Object.values<Chore>(this.#rows.get(id)?.chores ?? {}).some((c) => c.pause)
    }
    return reply
  }

  override alarm(): Promise<void> {
    const rows = this.#rows
    return rows.ring(async (id) => {
      const row = rows.get(id)
      if (!row) return
      // After a rollback, the row waits for the code that wrote it.
      if (isNewer(row)) return rows.put(id, { ...row, due: Date.now() + DAY })
      await this.send(id, { type: 'inspect' }, row.layout)
      await this.#runChores(id)
      const left = rows.get(id)
      if (left && left.due <= Date.now()) save(rows, id, left)
    })
  }

  /** Must not await: the record, its body and its chores commit together. */
  #apply(id: string, row: LockRow, command: Command, layout: Layout): Step {
    const now = Date.now()
    const { attempt: before, chores } = row
    const step = transition(before, command, now)
    const claimed = step.reply.outcome === 'claimed'
    forwardIfMoved(row, command, layout, step.reply)
    const { attempt } = step.reply
    if (attempt === before && !claimed) return step
    row.attempt = attempt
    if (step.minor) {
      this.#rows.putLazily(id, row)
      return step
    }

    const soon = { at: now + FIRST_PAUSE, pause: FIRST_PAUSE }
    const had = before?.result?.size
    const size = attempt?.result?.size
    const kept = had && size && before.token === attempt.token
    let fresh: string | undefined
    if (had && !kept) {
      const { token, until } = before
      const binding = bindingFor(before, row.layout)
      dropCopy(this.#kv, token, had)
      delete chores[`body:${token}`]
      const stays = binding && isBucket(lookUp(this.env, binding))
      if (binding && (now < until || stays)) {
        fresh = `body:${token}`
        chores[fresh] = { ...soon, until: until + (stays ? 30 * DAY : SPREAD), binding, token }
      }
    }
    if (claimed) row.layout = layout
    if (size && !kept && 'body' in command && command.body) {
      const { token, until } = attempt
      const binding = bindingFor(attempt, row.layout)
      writeCopy(this.#kv, token, command.body)
      if (binding) {
        fresh = `body:${token}`
        chores[fresh] = { at: now + SPREAD, until, binding, token, size }
      }
    }
    const [unknown, open = false] = (row.layout.index && unknownChange(before, attempt, now)) || []
    if (unknown) {
      const entry = unknownEntry(id, unknown)
      const name = `unknown:${entry.token}:${entry.at}`
      chores[name] = {
        ...soon,
        until: entry.until,
        list: unknownList(unknown.namespace),
        entry,
        open,
      }
    }
    save(this.#rows, id, row)
    if (fresh || unknown) this.#runChores(id, fresh)
    return step
  }

  async #read(id: string, { attempt, layout }: LockRow): Promise<Reply['body']> {
    const { token, result } = attempt as Attempt
    return (
      readCopy(this.#kv, token, result?.size as number) ??
      getBody(bodyStore(this.env, layout.bodies as string), bodyKey(id, token))
    )
  }
}
