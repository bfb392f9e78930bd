import { env } from 'cloudflare:workers'
import { idempotency } from 'edge-idempotency'
import { Hono } from 'hono'
import { validator } from 'hono/validator'
import { describe, expect, test } from 'vitest'
import { brief, request, setup } from '../support/app.ts'

const FIRST = '201 {"run":1}'
const REPLAY = `${FIRST} replayed`
const MIB = 2 ** 20

describe('keys', () => {
  test.each([
    ['abc', '"abc"'],
    ['abc', '  abc\t'],
    ['abc', 'abc, abc'],
    ['abc', '"abc", abc'],
    ['a"b\\c', '"a\\"b\\\\c"'],
    ['a b,c', '"a b,c"'],
    ['"a, b"', '"a, b"'],
    ['k'.repeat(255), `"${'k'.repeat(255)}"`],
  ])('%s and %s are one key', async (first, second) => {
    const api = setup()
    await api.send({ key: first })
    expect(await brief(api.send({ key: second }))).toBe(REPLAY)
  })

  test.each(['', '""', 'k'.repeat(256), 'clé', 'a\tb', 'one, two'])(
    '%j is invalid',
    async (key) => {
      const api = setup({ policy: { required: false } })
      expect(await brief(api.send({ key }))).toBe('400 key_invalid')
      expect(api.runs).toBe(0)
    },
  )

  test('keys differ by case', async () => {
    const api = setup()
    await api.send({ key: 'k' })
    expect(await brief(api.send({ key: 'K' }))).toBe('201 {"run":2}')
  })

  test('the header and its validation can be changed', async () => {
    const api = setup({
      options: { header: 'X-Request-Key', validateKey: (key) => key.length === 4 },
    })
    const send = (key) => brief(api.send({ headers: { 'x-request-key': key } }))
    expect((await (await api.send()).json()).detail).toContain('X-Request-Key')
    expect([await send('abc'), await send('abcd'), await send('abcd')]).toEqual([
      '400 key_invalid',
      FIRST,
      REPLAY,
    ])
  })

  test('where a key is optional, requests without one all run, tenant or not', async () => {
    const api = setup({
      policy: { required: false },
      options: { tenant: () => undefined },
      handler: (c, run) =>
        c.json({ run, key: c.get('idempotency').key, freed: c.get('idempotency').release() }, 201),
    })
    expect(await brief(api.send({ key: null }))).toBe(FIRST)
    expect(await brief(api.send({ key: null }))).toBe('201 {"run":2}')
    expect(await brief(api.send())).toBe('400 tenant_missing')
  })
})

test.each([undefined, null, '', 7, {}, 't'.repeat(513)])(
  'the tenant %j means no run',
  async (tenant) => {
    const api = setup({ options: { tenant: () => tenant } })
    expect(await brief(api.send())).toBe('400 tenant_missing')
    expect(api.runs).toBe(0)
  },
)

test('with credential, a repeat must show the same one', async () => {
  const api = setup({ options: { credential: (c) => c.req.header('authorization') } })
  const as = (authorization) => brief(api.send({ headers: authorization ? { authorization } : {} }))
  expect([await as('a'), await as('b'), await as(), await as('a')]).toEqual([
    FIRST,
    '422 key_reused',
    '422 key_reused',
    REPLAY,
  ])
})

describe('scopes', () => {
  test('an endpoint is its method and its path, however that is escaped', async () => {
    const api = setup()
    await api.send({ path: '/users/a@b/%c3%a9' })
    expect(await brief(api.send({ path: '/users/%61%40b/é' }))).toBe(REPLAY)
    await api.send({ path: '/users/a@b%2F%c3%a9' })
    await api.send({ path: '/users/%2561@b/é' })
    await api.send({ path: '/users/a@b/é', method: 'PUT' })
    expect(api.runs).toBe(4)
  })

  test('with strict: false, a trailing slash is the same endpoint', async () => {
    const protect = idempotency({ tenant: crypto.randomUUID() })({ name: 'pay', ttl: 60 })
    const app = new Hono({ strict: false }).post('/pay', protect, (c) => c.json({ run: 1 }, 201))
    await app.fetch(request(), env)
    expect(await brief(app.fetch(request({ path: '/pay/' }), env))).toBe(REPLAY)
  })

  test('in the global scope, the key on another path is another request', async () => {
    const api = setup({ policy: { scope: 'global' } })
    await api.send()
    expect(await brief(api.send({ path: '/refund' }))).toBe('422 key_reused')
  })

  test.each(['scope', 'fingerprint'])(
    'a %s function that gives no text fails before any run',
    async (hook) => {
      const api = setup({ policy: { [hook]: () => undefined } })
      expect(await brief(api.send())).toContain(`\`policy(pay).${hook}()\` must be`)
      expect(api.runs).toBe(0)
    },
  )
})

test('the fingerprint can be switched off or replaced', async () => {
  const off = setup({ policy: { fingerprint: false } })
  await off.send()
  expect(await brief(off.send({ body: '{}' }))).toBe(REPLAY)

  const own = setup({ policy: { fingerprint: async (c) => `${(await c.req.json()).amount}` } })
  await own.send()
  expect(await brief(own.send({ body: '{"amount":10,"note":"x"}' }))).toBe(REPLAY)
  expect(await brief(own.send({ body: '{"amount":11}' }))).toBe('422 key_reused')
})

test('safe methods pass untouched, unless skip says otherwise', async () => {
  const api = setup()
  for (const method of ['GET', 'HEAD', 'OPTIONS', 'GET']) await api.send({ method, body: null })
  expect([api.runs, api.events]).toEqual([4, []])

  const strict = setup({ options: { skip: () => false } })
  await strict.send({ method: 'GET', body: null })
  expect(await brief(strict.send({ method: 'GET', body: null }))).toBe(REPLAY)
})

describe('bodies', () => {
  const form = () => {
    const data = new FormData()
    data.set('amount', '10')
    data.set('receipt', new File([new Uint8Array([0, 255])], 'r.bin'))
    return { body: data }
  }
  const urlencoded = () => ({
    body: 'amount=10',
    headers: { 'content-type': 'application/x-www-form-urlencoded' },
  })
  const reading = (read) => async (c, next) => {
    await read(c)
    await next()
  }
  const jsonAmount = async (c) => (await c.req.json()).amount
  const formAmount = async (c) => (await c.req.formData()).get('amount')

  describe.each(['before', 'after'])('with a reader mounted %s us', (place) => {
    test.each([
      ['a JSON validator', validator('json', (value) => value), () => ({}), jsonAmount],
      ['a form validator', validator('form', (value) => value), form, formAmount],
      ['parseBody()', reading((c) => c.req.parseBody()), form, formAmount],
      ['formData()', reading((c) => c.req.formData()), form, formAmount],
      ['formData() of a plain form', reading((c) => c.req.formData()), urlencoded, formAmount],
      ['blob()', reading((c) => c.req.blob()), () => ({}), jsonAmount],
    ])('%s', async (_, reader, init, amount) => {
      const api = setup({ [place]: [reader], handler: async (c) => c.text(`${await amount(c)}`) })
      expect(await brief(api.send(init()))).toBe('200 10')
      expect(await brief(api.send(init()))).toBe('200 10 replayed')
      expect(await brief(api.send({ ...urlencoded(), body: 'amount=99' }))).toBe('422 key_reused')
    })
  })

  test('c.req.raw keeps its exact bytes and its cf, even after a hook has read the body', async () => {
    const api = setup({
      policy: { scope: async (c) => `${await jsonAmount(c)}` },
      handler: async (c) =>
        c.json([c.req.raw.cf.colo, ...new Uint8Array(await c.req.raw.arrayBuffer()).slice(0, 4)]),
    })
    const response = await api.send({ body: '\ufeff{"amount":10}', cf: { colo: 'AMS' } })
    expect(await response.json()).toEqual(['AMS', 0xef, 0xbb, 0xbf, 0x7b])
  })

  test('a body that was consumed behind Hono’s back is an error, not an empty body', async () => {
    const api = setup({ before: [reading((c) => c.req.raw.text())] })
    expect(await brief(api.send())).toMatch(/^500 .*already read/)
    expect(api.runs).toBe(0)
  })

  /** A body that never ends, and counts what is taken from it. */
  function endless() {
    const source = { pulled: 0 }
    const pull = (controller) => controller.enqueue(new Uint8Array(100), source.pulled++)
    source.body = new ReadableStream({ pull }, { highWaterMark: 0 })
    return source
  }

  test('size is counted while reading, whatever Content-Length says', async () => {
    const api = setup({ options: { maxRequestBytes: 1000 } })
    const source = endless()
    expect(await brief(api.send({ body: source.body, headers: { 'content-length': '5' } }))).toBe(
      '413 request_too_large',
    )
    expect(source.pulled).toBe(11)
    expect(await brief(api.send({ body: 'x'.repeat(1000) }))).toBe(FIRST)
  })

  test.each([
    ['413 request_too_large', { headers: { 'content-length': `${10 * MIB + 1}` } }],
    ['400 key_missing', { key: null }],
  ])('%s comes before the body is read', async (answer, init) => {
    const source = endless()
    expect(await brief(setup().send({ ...init, body: source.body }))).toBe(answer)
    expect(source.pulled).toBe(0)
  })

  test('an upload that breaks claims nothing', async () => {
    const api = setup()
    const body = new ReadableStream({ pull: (controller) => controller.error(new Error('reset')) })
    expect(await brief(api.send({ body }))).toBe('500 reset')
    expect(await brief(api.send())).toBe(FIRST)
  })
})
