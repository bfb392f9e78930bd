import { json, KB, MB, sizeName } from '../bodies.ts'
import { CONTENDERS, type Contender, FLOOR, LEAN, OURS, PEERS } from '../contenders.ts'
import {
  atMost,
  median,
  ms,
  percent,
  printTable,
  quantile,
  type Section,
  times,
} from '../report.ts'
import { type Answer, withServers } from '../server.ts'
import { crowd, interleave, oneClient, storm } from '../workloads.ts'

interface Condition {
  size: number
  delay?: number
  /** First runs by one client, and requests in one turn of the crowd. */
  samples: number
  crowded: number
}

const ROUNDS = 3

/** Runs every workload on every contender, and prints them as ratios to the floor. */
function compare({ size, delay, samples, crowded }: Condition, effort: number) {
  const post = { body: json(size), delay }
  return withServers(CONTENDERS, async (servers) => {
    await oneClient(servers, { body: post.body }, (samples * effort) / 3)
    const alone = await oneClient(servers, post, samples * effort)
    const rounds = Math.ceil(ROUNDS * effort)
    const storms = await interleave(servers, rounds, (server) => storm(server, post))
    const crowds = await interleave(servers, rounds, (server) => crowd(server, post, crowded))

    const at = (answers: Answer[], q: number) =>
      quantile(
        answers.map((answer) => answer.ms),
        q,
      )
    const calls = (answers: Answer[]) => median(answers.map((answer) => answer.storeCalls))
    const figures = alone.map(({ first, replay }, n) => {
      const crowded = crowds[n].flatMap((turn) => turn.answers)
      return {
        first: at(first, 0.5),
        first99: at(first, 0.99),
        replay: at(replay, 0.5),
        replay99: at(replay, 0.99),
        storm: median(storms[n].map((turn) => turn.ms)),
        crowd: at(crowded, 0.5),
        crowd99: at(crowded, 0.99),
        perSecond: median(crowds[n].map((turn) => turn.perSecond)),
        answered: Math.min(...storms[n].map((turn) => turn.answered)),
        calls: [first, replay, storms[n].flatMap((turn) => turn.answers)].map(calls),
      }
    })
    const of = (contender: Contender) => figures[CONTENDERS.indexOf(contender)]
    const floor = of(FLOOR)
    const timings = ['first', 'first99', 'replay', 'replay99', 'storm', 'crowd', 'crowd99'] as const
    printTable(
      `${sizeName(size)}${delay ? `, with ${delay} ms added to each store call` : ''}`,
      [
        '',
        ...['First run p50', 'p99', 'Replay p50', 'p99', 'Storm', 'Crowd p50', 'p99', 'Throughput'],
        'Duplicates answered',
      ],
      figures.map((own, n) => [
        CONTENDERS[n].name,
        ...timings.map((name) => (own === floor ? ms(own[name]) : times(own[name] / floor[name]))),
        own === floor ? `${own.perSecond.toFixed()}/s` : times(own.perSecond / floor.perSecond),
        percent(own.answered),
      ]),
    )
    return of
  })
}

export const small: Section = async (effort) => {
  const of = await compare({ size: KB, samples: 1200, crowded: 192 }, effort)
  const { first, replay } = of(FLOOR)
  const fastestPeer = Math.min(...PEERS.map((peer) => of(peer).first))
  const { answered } = of(OURS)
  return [
    atMost('First run p50 against the floor, 1 KB', of(OURS).first / first, 1.15),
    atMost('Replay p50 against the floor, 1 KB', of(OURS).replay / replay, 1.25),
    atMost('First run on four shards without KV, against the floor', of(LEAN).first / first, 0.4),
    atMost('The same, against the faster peer', of(LEAN).first / fastestPeer, 1),
    {
      what: 'Duplicates that get the real answer in the storm, 1 KB',
      target: '100%',
      measured: percent(answered),
      holds: answered === 1,
    },
  ]
}

export const large: Section = async (effort) => {
  await compare({ size: 100 * KB, samples: 60, crowded: 96 }, effort)
  await compare({ size: MB, samples: 20, crowded: 40 }, effort / ROUNDS)
  return []
}

export const distant: Section = async (effort) => {
  const of = await compare({ size: KB, delay: 30, samples: 20, crowded: 128 }, effort)
  printTable(
    'Store calls that a caller waits for',
    ['', 'First run', 'Replay', 'Duplicate in the storm'],
    CONTENDERS.map((contender) => [contender.name, ...of(contender).calls]),
  )
  return []
}
