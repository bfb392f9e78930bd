import type { Idempotent } from '../../src/index.ts'
import { IdempotencyIndex } from '../../src/store/cloudflare/index-object.ts'
import { IdempotencyLock } from '../../src/store/cloudflare/lock.ts'
import { app, responseOf } from './app.ts'
import { Fleet } from './fleet.ts'
import type { ClientRequest, Operation, Received } from './history.ts'
import type { Mutant } from './mutants.ts'
import { PLATFORM } from './platform/clock.ts'
import { kvNamespace } from './platform/kv.ts'
import { namespace } from './platform/namespace.ts'
import { invoke } from './platform/worker.ts'
import type { Scenario, Step } from './scenario.ts'
import type { World } from './world.ts'

/** Deploys the scenario's app, sends its traffic, and runs until nothing is left to happen. */
export async function simulate(world: World, scenario: Scenario, mutant: Mutant = {}) {
  const { clock, random, history } = world
  const { rules, steps } = scenario
  const env: Record<string, unknown> = {}
  const Lock = mutant.lock?.(IdempotencyLock) ?? IdempotencyLock
  env.IDEMPOTENCY_LOCKS = namespace(world, 'lock', Lock, env)
  if (scenario.index) env.IDEMPOTENCY_INDEX = namespace(world, 'index', IdempotencyIndex, env)
  if (scenario.kv) env.IDEMPOTENCY_BODIES = kvNamespace(world)

  const fleet = new Fleet(world, scenario, mutant)

  function start({ at, ...step }: Step, n: number): void {
    const { knows, idempotent, middleware, actors } = fleet.pick(n)
    const common = { name: `${step.type} ${n}`, start: at, knows }
    world.trace?.(`${common.name} starts: ${JSON.stringify({ ...step, knows })}`)
    if (step.type === 'request') {
      const request: ClientRequest = { ...common, ...step, runs: [] }
      history.requests.push(request)
      const actor = invoke(world, request, async (ctx) => {
        request.received = await send(requestOf(request, scenario), env, {
          ...ctx,
          world,
          request,
          middleware,
        })
        const { body, ...shown } = request.received
        world.trace?.(`${request.name} gets ${JSON.stringify(shown)}`)
      })
      actors.push(actor)
    } else {
      const operation: Operation = { ...common, ...step }
      if (step.type === 'resolve' && random.chance(0.6)) {
        operation.answer = world.answer(step.target.tenant, 200)
      }
      history.operations.push(operation)
      const actor = invoke(world, operation, async () => {
        operation.returned = await operate(idempotent, env, operation).catch((error) => {
          operation.failed = true
          return `${error}`
        })
        world.trace?.(`${operation.name} gets ${JSON.stringify(operation.returned)}`)
      })
      actors.push(actor)
    }
  }

  for (const [n, step] of steps.entries()) clock.after(step.at, PLATFORM, () => start(step, n))
  world.faultsUntil = (steps.at(-1)?.at ?? 0) + random.pick([1000, rules.lease + 2 * rules.ttl])
  await clock.run().catch((error) => history.crashes.push(error.stack))
}

const requestOf = ({ target, payload }: ClientRequest, { json }: Scenario): Request =>
  new Request(`https://shop.example/pay${json ? '' : `?order=${payload}`}`, {
    method: 'POST',
    headers: { 'idempotency-key': target.key as string, 'content-type': 'application/json' },
    body: json ? `{"order":"${payload}"}` : null,
  })

async function send(request: Request, env: object, ctx: object): Promise<Received> {
  try {
    const response = await app.fetch(request, env, ctx as never)
    const { status, headers } = response
    const body = await response.text()
    return headers.get('content-type') === 'application/problem+json'
      ? { status, code: JSON.parse(body).code }
      : {
          status,
          body,
          answer: Number(headers.get('x-answer')),
          replayed: headers.has('idempotent-replayed'),
          stored: headers.has('x-stored'),
        }
  } catch (error) {
    return { status: 500, error: `${error}` }
  }
}

function operate(idempotent: Idempotent, env: object, { type, target, answer }: Operation) {
  const ref = target as Required<typeof target>
  const result: Promise<unknown> =
    type === 'resolve'
      ? idempotent.resolve(env, ref, answer ? responseOf(answer) : 'retry')
      : idempotent[type](env, ref)
  return result
}
