// The least code that claims, sets an alarm, settles and writes KV in the background.
import { DurableObject } from 'cloudflare:workers'
import type { MiddlewareHandler } from 'hono'
import { serve, TTL_SECONDS } from './app.ts'

interface Answer {
  status: number
  headers: [string, string][]
  body: ArrayBuffer
}

export class Lock extends DurableObject {
  claim(): Answer | 'running' | undefined {
    const known = this.ctx.storage.kv.get<Answer | 'running'>('state')
    if (known) return known
    this.ctx.storage.kv.put('state', 'running')
    this.ctx.storage.setAlarm(Date.now() + TTL_SECONDS * 1000)
  }

  settle(answer: Answer): void {
    this.ctx.storage.kv.put('state', answer)
  }

  override alarm(): Promise<void> {
    return this.ctx.storage.deleteAll()
  }
}

export const floor: MiddlewareHandler = async (c, next) => {
  const key = c.req.header('idempotency-key')
  const lock = c.env.IDEMPOTENCY_LOCKS.getByName(key)
  const known = await lock.claim()
  if (known === 'running') return c.text('in progress', 409)
  if (known) return new Response(known.body, known)
  await next()
  const { status, headers } = c.res
  const body = await c.res.arrayBuffer()
  await lock.settle({ status, headers: [...headers], body })
  c.executionCtx.waitUntil(c.env.IDEMPOTENCY_BODIES.put(key, body, { expirationTtl: TTL_SECONDS }))
  c.res = new Response(body, c.res)
}

export default serve(floor)
