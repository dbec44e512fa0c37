/* A compute-bound init. For each line that it reads, it does one round of work and prints a sum. */

enum { READ = 3, WRITE = 4, SIEVE = 4000000, SORTED = 1 << 18, SIDE = 256 };

static char composite[SIEVE];
static unsigned numbers[SORTED], a[SIDE][SIDE], b[SIDE][SIDE];

static int system_call(int number, int fd, void *bytes, int length) {
  asm volatile("int $0x80" : "+a"(number) : "b"(fd), "c"(bytes), "d"(length) : "memory");
  return number;
}

static unsigned count_primes(void) {
  unsigned count = 0;
  for (int n = 0; n < SIEVE; n++) composite[n] = 0;
  for (int n = 2; n < SIEVE; n++) {
    if (composite[n]) continue;
    count++;
    for (int multiple = 2 * n; multiple < SIEVE; multiple += n) composite[multiple] = 1;
  }
  return count;
}

static unsigned shell_sort(unsigned seed) {
  for (int i = 0; i < SORTED; i++) numbers[i] = seed = seed * 1664525 + 1013904223;
  for (int gap = SORTED / 3; gap > 0; gap = gap == 2 ? 1 : gap * 5 / 11) {
    for (int i = gap, j; i < SORTED; i++) {
      unsigned moved = numbers[i];
      for (j = i; j >= gap && numbers[j - gap] > moved; j -= gap) numbers[j] = numbers[j - gap];
      numbers[j] = moved;
    }
  }
  return numbers[SORTED / 2];
}

static unsigned square_matrix(void) {
  for (int i = 0; i < SIDE * SIDE; i++) a[i / SIDE][i % SIDE] = numbers[i];
  for (int i = 0; i < SIDE; i++) {
    for (int j = 0; j < SIDE; j++) {
      b[i][j] = 0;
      for (int k = 0; k < SIDE; k++) b[i][j] += a[i][k] * a[k][j];
    }
  }
  return b[SIDE / 2][SIDE / 3];
}

void _start(void) {
  char line[] = "sum 00000000.\n", input[16];
  for (;;) {
    unsigned sum = 0;
    system_call(WRITE, 1, line, sizeof line - 1);
    system_call(READ, 0, input, sizeof input);
    system_call(WRITE, 1, "begun\n", 6);
    for (int turn = 0; turn < 5; turn++) {
      sum += count_primes();
      sum += shell_sort(sum);
      sum += square_matrix();
    }
    for (int digit = 0; digit < 8; digit++, sum >>= 4) {
      line[11 - digit] = "0123456789abcdef"[sum & 15];
    }
  }
}
