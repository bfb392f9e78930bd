import { env } from 'cloudflare:workers'
import { expect, onTestFinished, test, vi } from 'vitest'
import { brief, gate, heldAt, setup } from '../support/app.ts'
import { eventually } from '../support/clock.ts'

const MIB = 2 ** 20
const PNG = { 'content-type': 'image/png' }

/** Fills the isolate's budget with three running uploads, until the returned function is called. */
async function fill() {
  const doors = [gate(), gate(), gate()]
  const api = setup({ handler: async (c, run) => c.text(`${await doors[run - 1].pass()}`) })
  for (const [n, door] of doors.entries()) {
    api.send({ key: `${n}`, body: new Uint8Array(7 * MIB), headers: PNG })
    await door.reached
  }
  const empty = () => {
    for (const door of doors) door.open()
    return api.idle()
  }
  onTestFinished(empty)
  return empty
}

/** An upload of a declared length, which arrives in pieces and says how much was taken. */
function upload(size) {
  const init = { taken: 0, headers: { ...PNG, 'content-length': `${size}` } }
  const pull = (out) => {
    if (init.taken === size) return out.close()
    init.taken += MIB / 4
    out.enqueue(new Uint8Array(MIB / 4))
  }
  init.body = new ReadableStream({ pull }, { highWaterMark: 0 })
  return init
}

/** Holds the requests that wait for room, until the test moves their timers. */
function holdTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
  onTestFinished(() => vi.useRealTimers())
  return (ms) => vi.advanceTimersByTimeAsync(ms)
}

test('with no room and no wait, a large body is shed before any claim; small ones pass', async () => {
  const empty = await fill()
  const api = setup({ policy: { wait: 0 } })
  const large = () => api.send(upload(10 * MIB))
  expect(await (await large()).json()).toMatchObject({ status: 503, retryable: true })
  expect(await api.idempotent.inspect(env, api.ref())).toBeUndefined()
  expect(await brief(api.send({ key: 'small' }))).toBe('201 {"run":1}')
  await empty()
  expect(await brief(large())).toBe('201 {"run":2}')
  await api.idle()
})

test('an upload waits for room unread, and then runs', async () => {
  const empty = await fill()
  const advance = holdTimers()
  const api = setup()
  const sent = upload(4 * MIB)
  const pending = api.send(sent)
  await advance(4000)
  expect(sent.taken).toBe(0)
  await empty()
  await advance(100)
  expect(await brief(pending)).toBe('201 {"run":1}')
  await api.idle()
})

test('an upload waits for room no longer than the policy’s `wait`', async () => {
  await fill()
  const advance = holdTimers()
  const api = setup({ policy: { wait: '2s' } })
  let answer
  const pending = brief(api.send(upload(4 * MIB))).then((text) => (answer = text))
  await advance(1900)
  expect(answer).toBeUndefined()
  await advance(200)
  expect(await pending).toBe('503 store_unavailable')
  expect(await api.idempotent.inspect(env, api.ref())).toBeUndefined()
})

test('a body in memory or of unknown length does not wait, and neither does a shadow', async () => {
  await fill()
  holdTimers()
  const read = (c, next) => c.req.arrayBuffer().then(next)
  expect(await brief(setup({ before: [read] }).send(upload(4 * MIB)))).toBe('503 store_unavailable')
  const chunked = { body: upload(4 * MIB).body }
  expect(await brief(setup().send(chunked))).toBe('503 store_unavailable')
  const shadow = setup({ policy: { mode: 'shadow' } })
  expect(await brief(shadow.send(upload(4 * MIB)))).toBe('201 {"run":1}')
})

test('a declared length that is negative makes no room for others', async () => {
  await fill()
  const api = setup({ policy: { wait: 0 } })
  const door = gate()
  const body = new ReadableStream(
    { pull: (out) => door.pass().then(() => out.close()) },
    { highWaterMark: 0 },
  )
  const liar = api.send({ key: 'liar', body, headers: { 'content-length': `${-100 * MIB}` } })
  await door.reached
  expect(await brief(api.send(upload(4 * MIB)))).toBe('503 store_unavailable')
  door.open()
  await liar
})

test('only so many requests wait for room', async () => {
  await fill()
  const advance = holdTimers()
  const api = setup({ policy: { wait: '1s' } })
  const crowd = Array.from({ length: 1100 }, () => api.send(upload(4 * MIB)))
  await advance(0)
  expect(await brief(api.send(upload(4 * MIB)))).toBe('503 store_unavailable')
  await advance(1000)
  expect(new Set((await Promise.all(crowd)).map(({ status }) => status))).toEqual(new Set([503]))
})

test('a storm of duplicates four times the budget all get the answer', async () => {
  const door = gate()
  const api = setup({ policy: { wait: '10m' }, handler: heldAt(door) })
  const storm = Array.from({ length: 96 }, () => brief(api.send(upload(MIB))))
  await door.reached
  door.open()
  const answers = await Promise.all(storm)
  expect(answers.filter((answer) => answer === '201 {"run":1} replayed')).toHaveLength(95)
  expect(api.runs).toBe(1)
})

test('requests leave room for responses as large as themselves', async () => {
  const door = gate()
  const sources = []
  const start = (out) => sources.push(out) && out.enqueue(new Uint8Array(2 * MIB))
  const api = setup({
    policy: { wait: 0 },
    handler: () => door.pass().then(() => new Response(new ReadableStream({ start }))),
  })
  const refused = []
  const pending = Array.from({ length: 20 }, async (_, key) => {
    const response = await api.send({ ...upload(2 * MIB), key: `${key}` })
    if (response.status === 503) refused.push(key)
    return response.arrayBuffer()
  })
  await eventually(() => api.runs + refused.length === 20)
  door.open()
  // Each has then been read, and is held beside its request.
  await eventually(() => sources.filter((out) => out.desiredSize > 0).length === api.runs)
  for (const source of sources) source.close()
  await Promise.all(pending)
  await api.idle()
  const settled = api.events.filter(({ type }) => type === 'settled')
  expect(refused.length).toBeGreaterThan(0)
  expect(settled.map(({ stored }) => stored)).toEqual(Array(20 - refused.length).fill(true))
})
