import { Turns } from '../turns.ts'
import { dropCopy, readCopy } from './body-copy.ts'
import { bodyKey, bodyStore, getBody, putBody } from './body-store.ts'
import { connect } from './connect.ts'
import type { Layout } from './layout.ts'
import { type Chore, type LockRow, SPREAD, save } from './lock-row.ts'
import type { Table } from './table.ts'

const MAX_PAUSE = 36e5
/** A chore is not postponed by less than this, so a prompt KV write costs no row. */
const SLACK = 1000

export const logFailure = (error: unknown): undefined => {
  console.warn('edge-idempotency: will retry', error)
}

/** Does what is due for an id, and the chore named `fresh`. It never throws for KV or the index. */
type RunChores = (id: string, fresh?: string) => Promise<void>

/** A lock's work in KV, the index and other locks, off the reply's path. */
export function lockChores(rows: Table<LockRow>, kv: SyncKvStorage, env: unknown): RunChores {
  const turns = new Turns()

  /** Resolves to when the chore is due again, if it is. */
  async function perform(id: string, layout: Layout, chore: Chore): Promise<number | undefined> {
    const now = Date.now()
    const { at, until = Infinity } = chore
    if (now >= until) return
    if ('list' in chore) {
      await connect(env, layout).index?.[chore.open ? 'add' : 'remove'](chore.list, chore.entry)
      return
    }
    if ('to' in chore) {
      const there = connect(env, { ...layout, ...chore.to, next: undefined })
      const { outcome, attempt } = await there.send(id, { type: 'inspect' })
      return outcome === 'unsupported' ? now + MAX_PAUSE : attempt && attempt.until + SLACK
    }
    const { binding, token, size } = chore
    const store = bodyStore(env, binding)
    const key = bodyKey(id, token)
    if (!size) {
      await store.delete(key)
      return
    }
    // Reading it back costs less than recording that the write worked, and proves more.
    const arrived = now >= at && (await getBody(store, key))
    if (arrived) {
      dropCopy(kv, token, size)
      await arrived.cancel()
      return
    }
    const copy = readCopy(kv, token, size)
    if (copy) await putBody(store, key, await new Response(copy).arrayBuffer(), until)
    return Date.now() + SPREAD
  }

  async function run(id: string, fresh?: string): Promise<void> {
    const { layout, chores = {} } = rows.get(id) ?? {}
    for (const [name, chore] of Object.entries<Chore>(chores)) {
      if (!chore.pause && name !== fresh && chore.at > Date.now()) continue
      const pause = chore.pause && Math.min(MAX_PAUSE, 2 * chore.pause)
      const at = await perform(id, layout as Layout, chore).catch(
        (error) => logFailure(error) ?? Date.now() + (pause ?? SPREAD),
      )
      if (at && at < chore.at + SLACK) continue
      // Other calls ran during the await, and may have brought newer news.
      const row = rows.get(id)
      if (!row || JSON.stringify(row.chores[name]) !== JSON.stringify(chore)) continue
      if (at) row.chores[name] = { ...chore, at, pause }
      else delete row.chores[name]
      save(rows, id, row)
    }
  }

  // Calls take turns, so that a delete cannot overtake the write that it must undo.
  return (id, fresh) => turns.take(id, () => run(id, fresh))
}
