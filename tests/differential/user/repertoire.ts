/** The forms that random programs are made of. */

import { ESTIMATE, type Form, FORMS, SHIFT, TRANSCENDENTAL } from "./forms.ts";

function formsOf(mnemonics: RegExp): Form[] {
  return FORMS.filter((form) => mnemonics.test(form.mnemonic) && !/_(Sreg|cr|dr)/.test(form.name));
}

function exactForms(unit: Form["unit"]): Form[] {
  const unfit = /^(fprem1?|fld(cw|env)|fx?rstor|f[nx]save|fnstenv|fninit|ldmxcsr|maskmov.*)$/;
  return FORMS.filter((form) =>
    form.unit === unit &&
    ![unfit, TRANSCENDENTAL, ESTIMATE].some((kind) => kind.test(form.mnemonic))
  );
}

/** Each list is equally likely. */
export const INTEGER_FORMS = [
  /^(add|sub|cmp)$/,
  /^(and|or|xor|test)$/,
  /^(adc|sbb|inc|dec|neg|not)$/,
  /^(cmp|inc|dec|lea)$/,
  /^(mov|mov[sz]x)$/,
  /^(mov|lea|xchg|bswap|cbw|cwde?|cdq)$/,
  /^(set|cmov)[a-z]{1,2}$/,
  SHIFT,
  /^(i?mul|bt[crs]?|bs[fr]|xadd|cmpxchg(8b)?|arpl)$/,
  /^(cmc|clc|stc|cld|std|lahf|sahf|salc|da[as]|aa[asdm]|i?div|adc|sbb)$/,
].map(formsOf);
/** What a program may use besides: often nothing, and never both x87 and MMX. */
export const FLOAT_FORMS = [[], [], [], ["x87"], ["sse"], ["mmx", "sse"]].map((units) =>
  units.flatMap((unit) => Array(4).fill(exactForms(unit as Form["unit"])) as Form[][])
);
export const STRING_FORMS = formsOf(/^(movs|stos|lods|cmps|scas)[bwd]$/)
  .filter((form) => form.unit === "integer");
