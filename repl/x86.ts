/** Facts about the processor that several front ends need. */

export const PAGE_SIZE = 4096;

/** The bit of each flag. */
export const EFLAGS = {
  CF: 0,
  PF: 2,
  AF: 4,
  ZF: 6,
  SF: 7,
  TF: 8,
  IF: 9,
  DF: 10,
  OF: 11,
  NT: 14,
  RF: 16,
  VM: 17,
  AC: 18,
  ID: 21,
};
