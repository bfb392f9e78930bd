import { env } from 'cloudflare:workers'
import { memoryStore } from 'edge-idempotency'
import { apiKeys } from 'edge-idempotency/api-keys'
import { fromCredential, fromHeader } from 'edge-idempotency/tenant'
import { Hono } from 'hono'
import { cors } from 'hono/cors'
import { describe, expect, test } from 'vitest'
import callers from '../fixtures/callers.json'
import { brief } from '../support/app.ts'
import { GET, pay, setupGateway } from './support.ts'

const as = (authorization, more) => ({ headers: { authorization, 'x-org': 'acme', ...more } })
const withCookie = (cookie) => as('', { cookie })

test('by default each credential is a tenant, and a caller without one is refused', async () => {
  const api = setupGateway()
  expect(await brief(api.send(as('Bearer one')))).toBe('201 {"run":1}')
  expect(await brief(api.send(as('Bearer two')))).toBe('201 {"run":2}')
  expect(await brief(api.send(as('Bearer one')))).toBe('201 {"run":1} replayed')
  expect(await brief(api.send(as('')))).toBe('401 tenant_missing')
})

describe.each([
  ['a header', fromHeader('X-Org')],
  ['a fixed string', 'shop'],
])('with %s as the tenant', (_, tenant) => {
  test.each([
    ['credential', as('Bearer one'), as('Bearer two')],
    [
      'token in a header of its own',
      as('', { 'x-auth-token': 'one' }),
      as('', { 'x-auth-token': 'two' }),
    ],
    ['cookies', withCookie('session=one'), withCookie('session=two')],
  ])('a replay needs the first caller’s %s', async (_, first, other) => {
    const api = setupGateway({ tenant })
    await api.send(first)
    expect(await brief(api.send(other))).toBe('422 key_reused')
    expect(await brief(api.send(as('')))).toBe('422 key_reused')
    expect(await brief(api.send(first))).toBe('201 {"run":1} replayed')
  })
})

test.each([
  [{ tenant: fromCredential({ cookie: 'session' }) }, '201 {"run":2}'],
  [{ tenant: 'shop', credential: fromCredential({ cookie: 'session' }) }, '422 key_reused'],
])('a named cookie is the credential, whatever other cookies do (%#)', async (options, other) => {
  const api = setupGateway(options)
  await api.send(withCookie('session=one; seen=1'))
  expect(await brief(api.send(withCookie('seen=2; session=one')))).toBe('201 {"run":1} replayed')
  expect(await brief(api.send(withCookie('session=two; seen=1')))).toBe(other)
  expect(api.calls[0].headers.cookie).toBe('session=one; seen=1')
})

// The fixture is what released code stored. Add to it; never change it to make a test pass.
test.each(callers)('the stored hash of $credential is pinned', async ({ headers, caller }) => {
  const store = memoryStore()
  const api = setupGateway({ tenant: 'shop', namespace: 'pinned', store })
  await api.send({ headers })
  const { attempt } = await store.send(api.events[0].id, { type: 'inspect' })
  expect(attempt.caller).toBe(caller)
})

describe('auth', () => {
  const keys = apiKeys({ namespace: 'acme', peppers: () => ({ 1: 'p'.repeat(32) }) })
  const keyed = (options) => setupGateway({ auth: keys.auth, tenant: keys.tenant, ...options })
  const create = (fields) => keys.create(env, { tenant: 'globex', scopes: ['pay:read'], ...fields })

  test('a revoked API key gets 401, and its successor gets the replay', async () => {
    const api = keyed({ originHeaders: (c) => ({ 'X-Tenant': c.get('apiKey')?.tenant }) })
    const [old, successor, testKey] = [
      await create(),
      await create(),
      await create({ mode: 'test' }),
    ]
    const send = ({ key }) => brief(api.send(as(`Bearer ${key}`, { 'x-tenant': 'forged' })))
    expect(await send(old)).toBe('201 {"run":1}')
    await keys.revoke(env, old.apiKey.id)
    expect(await send(old)).toBe('401 api_key_revoked')
    expect(await send(successor)).toBe('201 {"run":1} replayed')
    expect(await send(testKey)).toBe('201 {"run":2}')
    expect(api.calls[0].headers['x-tenant']).toBe('globex')
  })

  test('guards unlisted routes too, and lets only a plain preflight past', async () => {
    const api = keyed({ routes: { 'ALL /pay': pay } })
    const options = (more) => api.send({ method: 'OPTIONS', body: null, ...as('', more) })
    const preflight = { 'access-control-request-method': 'POST' }
    expect((await api.send({ ...GET, path: '/other' })).status).toBe(401)
    expect((await options()).status).toBe(401)
    expect((await options({ ...preflight, 'x-http-method-override': 'GET' })).status).toBe(401)
    expect(await brief(options(preflight))).toBe('201 {"run":1}')
  })

  test('a scope guard takes a read that claims to be a write for one', async () => {
    const api = keyed({ auth: keys.requireScope('pay') })
    const sent = { ...GET, ...as(`Bearer ${(await create()).key}`) }
    expect((await api.send({ ...sent, path: '/other' })).status).toBe(201)
    expect((await api.send({ ...sent, path: '/other?_method=DELETE' })).status).toBe(403)
  })

  test('sees the URL as it was sent, and may read the body', async () => {
    const seen = []
    const api = setupGateway({
      async auth(c, next) {
        seen.push(c.req.url, c.req.path, await c.req.text())
        await next()
      },
    })
    await api.send({ path: '/PAY/', body: '{ "amount": 10 }' })
    expect(seen).toEqual(['https://api.test/PAY/', '/pay', '{ "amount": 10 }'])
    expect(await brief(api.send())).toBe('201 {"run":1} replayed')
    expect(api.calls[0].body).toBe('{ "amount": 10 }')
  })
})

test('outer middleware shares the context, and its headers reach refusals and replays', async () => {
  const replays = []
  const user = async (c, next) => {
    c.set('org', 'acme')
    await next()
    replays.push(c.get('idempotency').replayed)
  }
  const api = setupGateway({
    tenant: (c) => c.get('org'),
    mount: (app) => new Hono().use(cors(), user).route('/', app),
  })
  for (const sent of [{}, {}, { key: null }]) {
    expect((await api.send(sent)).headers.get('access-control-allow-origin')).toBe('*')
  }
  expect(replays).toEqual([false, true, false])
})
