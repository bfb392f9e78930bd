import { Hono } from 'hono'
import { idempotency } from '../../src/index.ts'
import { withTestClock } from '../../src/testing/index.ts'

export { IdempotencyLock } from '../../src/store/cloudflare/lock.ts'

let runs = 0
const protect = idempotency({ tenant: 'shop' })({ name: 'pay', ttl: '24h' })

export default withTestClock(new Hono().post('/pay', protect, (c) => c.json(++runs)))
