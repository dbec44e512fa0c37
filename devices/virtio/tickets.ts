/**
 * Things kept by their tickets, oldest first. It stands in for a Map, which under constant turnover
 * leaves a trail of old tables that carries every dead request into the collector's old generation.
 */
export class Tickets<Item extends { readonly ticket: number }> {
  readonly #items: Item[] = [];

  get size(): number {
    return this.#items.length;
  }

  get(ticket: number): Item | undefined {
    const item = this.from(ticket);
    return item?.ticket === ticket ? item : undefined;
  }

  /** The oldest whose ticket is this one or a later one. */
  from(ticket: number): Item | undefined {
    const index = this.#indexFrom(ticket);
    return index < this.size ? this.#items[index] : undefined;
  }

  add(item: Item): void {
    const index = this.#indexFrom(item.ticket);
    if (index === this.size) this.#items.push(item);
    else this.#items.splice(index, this.get(item.ticket) ? 1 : 0, item);
  }

  delete(ticket: number): void {
    if (!this.get(ticket)) return;
    const index = this.#indexFrom(ticket);
    if (index === 0) this.#items.shift();
    else this.#items.splice(index, 1);
  }

  clear(): void {
    this.#items.length = 0;
  }

  /** A copy. */
  toArray(): Item[] {
    return [...this.#items];
  }

  #indexFrom(ticket: number): number {
    const items = this.#items;
    if (items.length === 0 || ticket <= items[0].ticket) return 0;
    if (ticket > items[items.length - 1].ticket) return items.length;
    // Most often there is no gap in the tickets, and this is the place.
    let high = Math.min(ticket - items[0].ticket, items.length - 1);
    if (items[high].ticket === ticket) return high;
    for (let low = 0; low < high;) {
      const middle = low + high >> 1;
      if (items[middle].ticket < ticket) low = middle + 1;
      else high = middle;
    }
    return high;
  }
}
