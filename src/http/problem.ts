import type { Context } from 'hono'
import type { StatusCode } from 'hono/utils/http-status'
import { PROBLEMS, type ProblemCode } from '../attempt/codes.ts'

/** An RFC 9457 problem. `error` repeats it in the shape that the Stripe and OpenAI SDKs read. */
export interface Problem<Code extends string = ProblemCode> {
  type: string
  title: string
  status: number
  detail: string
  code: Code
  retryable: boolean
  /** What the first request was answered with, where its response cannot be given. */
  originalStatus?: number
  error: { type: string; code: Code; message: string }
}

/** Thrown by any step before the handler, to answer with a problem instead. */
export class Refusal extends Error {
  declare readonly code: ProblemCode
  declare readonly status: number
  declare readonly originalStatus?: number

  constructor(code: ProblemCode, detail?: string, status?: number, originalStatus?: number) {
    super(detail ?? PROBLEMS[code][1])
    this.code = code
    this.status = status ?? PROBLEMS[code][0]
    this.originalStatus = originalStatus
  }
}

export function problemOf<Code extends string>(
  { code, status, originalStatus }: { code: Code; status: number; originalStatus?: number },
  detail: string,
  docsUrl?: string,
): Problem<Code> {
  return {
    type: docsUrl ? `${docsUrl}#${code}` : 'about:blank',
    title: code.replace(/_/g, ' ').replace(/./, (first) => first.toUpperCase()),
    status,
    detail,
    code,
    retryable: code === 'in_progress' || status === 503,
    originalStatus,
    error: { type: 'idempotency_error', code, message: detail },
  }
}

export function problemResponse(
  c: Context,
  problem: Problem<string>,
  body: Partial<Problem<string>> = problem,
): Response {
  return c.newResponse(JSON.stringify(body), (body.status ?? problem.status) as StatusCode, {
    'Content-Type': 'application/problem+json',
    'Cache-Control': 'no-store',
    ...(problem.retryable && { 'Retry-After': '1' }),
    ...(problem.status === 401 && { 'WWW-Authenticate': 'Bearer' }),
  })
}

/** The response to a problem, once the app's `onProblem` has had its say. */
export async function shapedResponse<P extends Problem<string>>(
  c: Context,
  problem: P,
  onProblem?: (problem: P, c: Context) => unknown,
): Promise<Response> {
  try {
    const shaped = (await onProblem?.(problem, c)) ?? problem
    // A shape of the app's own may have no `status`, and a refusal must never go out as a 200.
    return shaped instanceof Response ? shaped : problemResponse(c, problem, shaped)
  } catch (error) {
    console.error('edge-idempotency: onProblem', error)
    return problemResponse(c, problem)
  }
}
