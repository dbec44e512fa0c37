/** What the machines are timed on. Each is a line of shell whose output is checked by its hash. */

const LINES = "seq 500000 -1 1 | tr 0-9 e-n";

/** On static busybox, in the manner of a build or a test run. */
export const BASIC = {
  text: `${LINES} | rev | tee lines`,
  gzip: "cat lines lines | gzip -9 | gzip -d",
  bzip2: "bzip2 <lines | bzip2 -d",
  sha256: "for n in $(seq 20); do cat lines; done | sha256sum",
  sort: "sort <lines",
  awk: `awk 'BEGIN { while (++n < 250000) sum += n / (n % 11 + 0.5); printf "%.2f", sum }'`,
  shell: "n=80000 sum=0; until [ $n = 0 ]; do sum=$((sum ^ n * 7)) n=$((n - 1)); done; echo $sum",
  syscall: "dd if=lines of=copy bs=1 count=800000 2>/dev/null; cat copy",
  exec: "for n in $(seq 500); do /bin/busybox expr $n + 1; done",
  faults: "for n in 1 2 3 4; do dd if=/dev/zero bs=24M count=2 of=big 2>&1 | head -2; rm big; done",
};

export const PACKAGES = ["python3-minimal", "lua5.4", "xz-utils", "zstd", "openssl", "sqlite3"];

/** Dynamically linked programs from Debian: interpreters, compressors, crypto, floating point. */
export const PROGRAMS = {
  python: `python3 -c 'print(sorted({str(n * n % 99991): n for n in range(300000)})[::999])'`,
  lua: `lua5.4 -e 'function f(n) return n < 2 and n or f(n - 1) + f(n - 2) end print(f(32))'`,
  float: `lua5.4 -e 's = 0 for n = 1, 1e6 do s = s + math.sqrt(n) / (n + 0.5) end print(s)'`,
  xz: "head -c 1500000 lines | /usr/bin/xz -T1 -4 | /usr/bin/xz -d",
  zstd: "cat lines lines | zstd --single-thread -12 | zstd -d",
  aes:
    "for n in $(seq 12); do cat lines; done | openssl enc -aes-128-ctr -K 00112233445566778899aabbccddeeff -iv 00112233445566778899aabbccddeeff | tail -c 64",
  sqlite:
    "sqlite3 :memory: 'create table t as select value v, value * 7919 % 10007 k from generate_series(1, 150000); create index i on t(k); select k, sum(v) from t group by k'",
  linking: "for n in $(seq 60); do openssl version | cut -c1-7; done",
};

/** Prints `@@ NAME HASH` after each workload, and `@@ boot` before the first. */
export function script(workloads: Record<string, string>, rounds = 1): string {
  const lines = Object.entries(workloads).map(([name, line]) =>
    `{ ${line}; } | md5sum | sed 's/^\\(.\\{8\\}\\).*/@@ ${name} \\1/'`
  );
  return [
    "#!/bin/busybox sh",
    "/bin/busybox mkdir -p /applets; /bin/busybox ln -sf /bin/busybox /applets/busybox",
    "export PATH=/usr/bin:/bin:/applets; /applets/busybox --install -s /applets",
    "[ -c /dev/zero ] || { mount -t devtmpfs dev /dev; mount -t proc proc /proc; }",
    "cd /tmp; echo @@ boot",
    ...Array(rounds).fill(lines).flat(),
    "echo @@ done; sleep 1000",
  ].join("\n");
}
