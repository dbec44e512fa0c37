/** A list that is replaced, never changed, so members may come and go while it is walked. */
export class Subscribers<Member> {
  all: readonly Member[] = [];

  /** Appends `member`, until the result is disposed. */
  add(member: Member): Disposable {
    this.all = [...this.all, member];
    let subscribed = true;
    return {
      [Symbol.dispose]: () => {
        if (subscribed) this.all = this.all.toSpliced(this.all.indexOf(member), 1);
        subscribed = false;
      },
    };
  }
}
