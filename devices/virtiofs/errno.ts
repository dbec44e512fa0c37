/** Failures, by the numbers that a Linux guest knows them by, whatever the host. */

const ERRNO = {
  EPERM: 1,
  ENOENT: 2,
  EIO: 5,
  EBADF: 9,
  ENOMEM: 12,
  EACCES: 13,
  EBUSY: 16,
  EEXIST: 17,
  EXDEV: 18,
  ENOTDIR: 20,
  EISDIR: 21,
  EINVAL: 22,
  ENFILE: 23,
  EMFILE: 24,
  ETXTBSY: 26,
  EFBIG: 27,
  ENOSPC: 28,
  EROFS: 30,
  EMLINK: 31,
  ENAMETOOLONG: 36,
  ENOSYS: 38,
  ENOTEMPTY: 39,
  ELOOP: 40,
  EPROTO: 71,
  EILSEQ: 84,
  EOPNOTSUPP: 95,
  ESTALE: 116,
  EDQUOT: 122,
} as const;

type Code = keyof typeof ERRNO;

/** Shaped like the errors of `node:fs`, so that both reach the guest the same way. */
export class FileError extends Error {
  constructor(readonly code: Code) {
    super(code);
  }
}

export function errnoOf(error: unknown): number {
  if (error instanceof Deno.errors.NotCapable) return ERRNO.EACCES;
  return ERRNO[(error as { code: Code }).code] ?? ERRNO.EIO;
}
