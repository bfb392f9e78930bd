// The floor, and the least that tells a retry from a changed request. It rounds large numbers.
import { serve } from './app.ts'
import { floor } from './floor.ts'

export { Lock } from './floor.ts'

const inOrder = (_: string, value: object) =>
  value?.constructor === Object
    ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
    : value

export default serve(async (c, next) => {
  const text = JSON.stringify(await c.req.json(), inOrder)
  const digest = await crypto.subtle.digest('SHA-256', new TextEncoder().encode(text))
  const fingerprint = new Uint8Array(digest).toHex()
  const known = await floor(c, async () => {
    await next()
    c.res.headers.set('x-fingerprint', fingerprint)
  })
  return known?.ok && known.headers.get('x-fingerprint') !== fingerprint
    ? c.text('another request', 422)
    : known
})
