import { descend, type Field, giveUp, isReached, type Path, sorted } from './fields.ts'
import { MAX_DEPTH, MAX_JSON_BYTES, MAX_JSON_TOKENS } from './limits.ts'

// This runs once for each token, so it compares character codes where a pattern would read better.
const QUOTE = 34
const ZERO = 48
const NINE = 57

/** Always a spelling of the token's exact value, so two values can never share one. */
const canonicalNumber = (token: string): string => {
  if (token.length === 1) return token
  const e = token.length < 5 ? -1 : token.search(/e/i)
  // A double keeps any 15 digits, and any exponent that fits in four characters.
  if (e < 0 && token.length <= 15) return `${+token}`
  const end = e < 0 ? token.length : e
  let first = 0
  let last = end
  while (token.charCodeAt(first) <= ZERO) first++
  if (first >= end) return '0'
  while (token.charCodeAt(last - 1) <= ZERO) last--
  const power = token.slice(end + 1)
  // The sum below could be rounded.
  if (power.length > 15) return token
  const point = token.indexOf('.')
  const digits = token.slice(first, last).replace('.', '')
  const exponent = +power + (point < 0 ? end : point < last ? point + 1 : point) - last
  const exact = `${token[0] === '-' ? '-' : ''}${digits}e${exponent}`
  return digits.length <= 15 && Math.abs(exponent) < 100 ? `${+exact}` : exact
}

const canonicalString = (token: string): string =>
  token.includes('\\') ? JSON.stringify(JSON.parse(token)) : token

/**
 * One spelling for each JSON value. Values at `paths` are left out and given to `found`.
 * Throws if the body is not JSON in UTF-8, or is past a limit.
 */
export const canonicalJson = (
  body: Uint8Array,
  paths: Path[],
  found?: (value: string) => unknown,
): string => {
  if (body.length > MAX_JSON_BYTES) giveUp()
  const text = new TextDecoder('utf-8', { fatal: true } as never).decode(body)
  // A string, a word or a bracket. The closing quote is optional, or `"\"\"\"` would be quadratic.
  const tokens = text.match(/"[^"\\]*(?:\\.[^"\\]*)*"?|[\w/+.-]+|[^\s,:]/g) ?? giveUp()
  let at = 0

  const value = (paths: Path[], depth: number): string => {
    let out = tokens[at++] ?? giveUp()
    const code = out.charCodeAt(0)
    if (code === QUOTE) return canonicalString(out)
    if (code <= NINE) return canonicalNumber(out)
    const isObject = out === '{'
    if (!isObject && out !== '[') return out
    if (depth >= MAX_DEPTH) giveUp()
    const close = isObject ? '}' : ']'
    const members: Field[] = []
    for (let index = 0; tokens[at] !== close; index++) {
      const name = isObject ? canonicalString(tokens[at++] ?? giveUp()) : ''
      const below = paths.length ? descend(paths, isObject ? JSON.parse(name) : `${index}`) : paths
      const item = value(below, depth + 1)
      if (below.length && isReached(below)) found?.(item)
      else if (isObject) members.push([name, item])
      else out = `${out + item},`
    }
    // Adding links strings where `join` would copy them, once for each level of nesting.
    for (const member of sorted(members)) out += `${member[0] + member[1]},`
    at++
    return out + close
  }

  if (tokens.length > MAX_JSON_TOKENS) giveUp()
  const canonical = value(paths, 0)
  // The walk trusts the grammar. This checks it, now that the value is known to be small enough.
  JSON.parse(text)
  return canonical
}
