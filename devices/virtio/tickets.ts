/** A queue's requests, by ticket. */

const MOST_EMPTY = 256;

/**
 * Things kept by their tickets, oldest first. It stands in for a Map, which under constant turnover
 * leaves a trail of old tables that carries every dead request into the collector's old generation.
 */
export class Tickets<Item extends { readonly ticket: number }> {
  /** The places before `#first` are empty: the oldest mostly leaves first, and nothing need move. */
  readonly #items: (Item | undefined)[] = [];
  #first = 0;

  get size(): number {
    return this.#items.length - this.#first;
  }

  get(ticket: number): Item | undefined {
    const item = this.from(ticket);
    return item?.ticket === ticket ? item : undefined;
  }

  /** The oldest whose ticket is this one or a later one. */
  from(ticket: number): Item | undefined {
    const index = this.#indexFrom(ticket);
    return index < this.#items.length ? this.#items[index] : undefined;
  }

  add(item: Item): void {
    const index = this.#indexFrom(item.ticket);
    if (index === this.#items.length) this.#items.push(item);
    else this.#items.splice(index, this.get(item.ticket) ? 1 : 0, item);
  }

  delete(ticket: number): void {
    if (!this.get(ticket)) return;
    const index = this.#indexFrom(ticket);
    if (index > this.#first) return void this.#items.splice(index, 1);
    this.#items[this.#first++] = undefined;
    if (this.#first < MOST_EMPTY) return;
    this.#items.splice(0, this.#first);
    this.#first = 0;
  }

  clear(): void {
    this.#items.length = this.#first = 0;
  }

  /** A copy. */
  toArray(): Item[] {
    return this.#items.slice(this.#first) as Item[];
  }

  #indexFrom(ticket: number): number {
    const items = this.#items;
    let low = this.#first;
    if (low === items.length || ticket <= items[low]!.ticket) return low;
    if (ticket > items[items.length - 1]!.ticket) return items.length;
    // Most often there is no gap in the tickets, and this is the place.
    let high = Math.min(low + ticket - items[low]!.ticket, items.length - 1);
    if (items[high]!.ticket === ticket) return high;
    while (low < high) {
      const middle = low + high >> 1;
      if (items[middle]!.ticket < ticket) low = middle + 1;
      else high = middle;
    }
    return high;
  }
}
