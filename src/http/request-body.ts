import type { Context } from 'hono'
import type { Share } from './budget.ts'
import { concat, ignore } from './bytes.ts'
import { Refusal } from './problem.ts'

export interface RequestBody {
  bytes: Uint8Array
  /** The request's headers, with a `Content-Type` that fits the bytes. */
  headers: Headers
  /** Makes the body unread again, if that is how we found it. */
  rewind(): void
}

export interface Reading {
  limit: number
  share: Share
  /** For how many milliseconds the upload may be held back while the isolate has no room. */
  patience: number
  /** Leaves the request readable after a refusal too, at the cost of a copy. */
  gently: boolean
}

/** Reads the body, and leaves the request as it was for whoever comes next. */
export async function readBody(
  c: Context,
  { limit, share, patience, gently }: Reading,
): Promise<RequestBody> {
  const { raw } = c.req
  let size = 0
  /** Counts `more` bytes, once there is room for them and for all up to `expected`. */
  const take = async (more: number, expected = 0) => {
    const total = Math.max(size + more, expected)
    if (total > limit) {
      throw new Refusal('request_too_large', `Send a body of at most ${limit} bytes.`)
    }
    // Waiting cannot help a body that is in memory already, and those of unknown length could block
    // each other.
    patience = await share.admit(more, total - size, total > expected ? 0 : patience)
    size += more
  }

  if (raw.bodyUsed) {
    const body = await fromCache(c)

    await take(body.bytes.length)
    return body
  }
  // What counts is what arrives. The declared length makes a refusal quicker, and lets an upload go
  // on only if it can end, so that many at once cannot all get stuck halfway.
  const declared = Number(raw.headers.get('content-length')) || 0
  await take(0, declared)
  const reader = raw.body && (gently ? raw.clone() : raw).body?.getReader()
  const chunks: Uint8Array[] = []
  try {
    for (let read = await reader?.read(); read?.value; read = await reader?.read()) {
      await take(read.value.length, declared)
      chunks.push(read.value)
    }
  } catch (error) {
    reader?.cancel().catch(ignore)
    throw error
  }
  const bytes = concat(chunks.splice(0))
  const rewind = () => {
    if (!c.req.raw.bodyUsed) return
    c.req.raw = new Request(c.req.raw, { body: bytes })
    c.req.bodyCache = {}
  }
  rewind()
  return { bytes, headers: raw.headers, rewind }
}

/** Something before us has read the body, so the most faithful form that Hono kept must do. */
async function fromCache({ req }: Context): Promise<RequestBody> {
  // Early Hono 4 keeps parsed JSON rather than its text.
  const { arrayBuffer, blob, text, formData, json } = req.bodyCache as Record<string, unknown>
  const headers = new Headers(req.raw.headers)
  let cached: unknown = await (arrayBuffer ?? blob ?? text ?? formData)
  cached ??= json && JSON.stringify(await json)
  if (cached === undefined) {
    throw new Error('edge-idempotency: the body was already read from c.req.raw. Use c.req instead')
  }
  if (cached instanceof FormData && !/^\s*multipart/i.test(`${headers.get('content-type')}`)) {
    cached = new URLSearchParams(cached as never)
  }
  const encoded = new Response(cached as BodyInit)
  if (cached instanceof FormData)
    headers.set('content-type', `${encoded.headers.get('content-type')}`)
  return { bytes: new Uint8Array(await encoded.arrayBuffer()), headers, rewind: ignore }
}
