/** Runs work of one name in order of arrival, one at a time. */
export class Turns {
  readonly #last = new Map<string, Promise<unknown>>()

  take<T>(name: string, work: () => Promise<T>): Promise<T> {
    const turn = (this.#last.get(name) ?? Promise.resolve()).then(work, work).finally(() => {
      if (this.#last.get(name) === turn) this.#last.delete(name)
    })
    this.#last.set(name, turn)
    return turn
  }
}
