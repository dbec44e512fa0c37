// Runs each rounding operation on many operands, and prints one checksum of its results and flags.
// The operands are mostly normal numbers with long runs of ones and zeros, which is what reaches
// the rare carries and corrections of the quick paths. The same file runs on Linux and bare.

typedef unsigned u32;
typedef unsigned long long u64;

enum { ROUNDS = 20000 };

union {
	struct { u64 significand; unsigned short head; };
	u64 doubles[2];
	u32 singles[4];
} __attribute__((aligned(16))) a, b, result;
u32 seed = 1, mode, status, checksum;

void print(const char *text, u32 length);

static u32 next(void) { return seed ^= seed << 13, seed ^= seed >> 17, seed ^= seed << 5; }
static u32 below(u32 limit) { return next() % limit; }

static u64 pattern(void) {
	u64 noise = next(), run = (1ull << below(64)) - (1ull << below(64));
	noise = noise << 32 | next();
	switch (below(6)) {
	case 0: return run;
	case 1: return run ^ ((1ull << below(64)) - below(2));
	case 2: return noise << below(64);
	case 3: return noise | run;
	default: return noise;
	}
}

// Mostly small. Now and then it is near where a result leaves the range of a format.
static int power(int bias) {
	if (below(32) == 0) return (below(2) ? 1 : -1) * ((bias >> below(2)) - (int)below(3));
	return below(2) ? (int)below(5) - 2 : (int)below(140) - 70;
}

static void extended(typeof(a) *x) {
	static const int biases[] = { 127, 1023, 16383 };
	const u32 sign = below(2) << 15, zero = below(32) == 0;
	x->significand = zero ? 0 : pattern() | 1ull << 63;
	x->head = zero ? sign : sign | (16383 + power(biases[below(3)]));
}

static void x87_operands(void) {
	extended(&a), extended(&b);
	if (below(8) == 0 && b.significand) b.significand = (a.significand + below(3) - 1) | 1ull << 63;
	mode = 0x7f | (below(2) ? 0x300 : below(2) << 9) | (below(2) ? 0 : below(4) << 10);
}

static u64 real(int fraction_bits, int bias) {
	const u64 sign_and_exponent = below(2) * (2 * bias + 2) + bias + power(bias);
	return below(32) ? sign_and_exponent << fraction_bits | pattern() >> (64 - fraction_bits) : 0;
}

// "Inexact" is set beforehand half of the time, as that chooses between two paths.
static void sse_mode(void) { mode = 0x1f80 | below(2) << 5 | (below(16) ? 0 : next() & 0xe040); }

static void single_operands(void) {
	for (int i = 0; i < 4; i++) a.singles[i] = real(23, 127), b.singles[i] = real(23, 127);
	sse_mode();
}

static void double_operands(void) {
	for (int i = 0; i < 2; i++) a.doubles[i] = real(52, 1023), b.doubles[i] = real(52, 1023);
	sse_mode();
}

static void absorb(u32 word) { checksum = (checksum << 5 | checksum >> 27) * 0x9e3779b1 + word; }

static void report(const char *name, u32 length) {
	char digits[] = ": 00000000\n";
	for (int i = 0; i < 8; i++) digits[9 - i] = "0123456789abcdef"[checksum >> 4 * i & 15];
	print(name, length), print(digits, sizeof digits - 1);
}

#define SWEEP(operands, name, code, compared_status) \
	checksum = 0; \
	for (int round = 0; round < ROUNDS; round++) { \
		operands(); \
		asm volatile(code ::: "eax", "memory", "cc"); \
		for (int i = 0; i < 4; i++) absorb(result.singles[i]); \
		absorb(status & (compared_status)); \
	} \
	report(name, sizeof name - 1)

// C0, C2 and C3 start clear, and the manual lets most instructions leave anything in them.
#define X87_WITH(code, codes) SWEEP(x87_operands, code, \
	"fninit; fldcw mode; fldt b; fldt a;" code "; fnstsw status; fstpt result; fninit", 0x3a7f | codes)
#define X87(code) X87_WITH(code, 0)
#define SSE(operands, code) SWEEP(operands, code, \
	"ldmxcsr mode; movaps a, %%xmm0;" code "; stmxcsr status; movaps %%xmm0, result", 0xffff)
#define ARITHMETIC(name) \
	SSE(single_operands, name "ss b, %%xmm0"); SSE(single_operands, name "ps b, %%xmm0"); \
	SSE(double_operands, name "sd b, %%xmm0"); SSE(double_operands, name "pd b, %%xmm0")

// With "inexact" unmasked an instruction takes the exact path, and still delivers its result.
#define THEN_CLEAR "; fnstsw; and $0x7f7f, %%ax; mov %%ax, result + 12; fnclex"
#define BOTH_PATHS(code) \
	seed = 1; X87(code THEN_CLEAR); \
	seed = 1; X87("andl $~0x20, mode; fldcw mode;" code THEN_CLEAR)

void transcendentals(void) {
	BOTH_PATHS("f2xm1"); BOTH_PATHS("fabs; fyl2x"); BOTH_PATHS("fyl2xp1"); BOTH_PATHS("fpatan");
	BOTH_PATHS("fsin"); BOTH_PATHS("fcos"); BOTH_PATHS("fsincos"); BOTH_PATHS("fptan; fnclex; fxch");
}

void basics(void) {
	X87("fadd %%st(1)"); X87("fsub %%st(1)"); X87("fmul %%st(1)"); X87("fdiv %%st(1)");
	X87("fabs; fsqrt"); X87("fmul %%st(0); fsqrt"); X87("fmul %%st(1); fdiv %%st(1)");
	X87("frndint"); X87("fscale");
	X87_WITH("fcom %%st(1)", 0x4500);
	X87_WITH("1: fprem; fnstsw; sahf; jp 1b", 0x400);
	X87("fsts b; fnstsw; flds b; movw %%ax, result + 12");
	X87("fstl b; fnstsw; fldl b; movw %%ax, result + 12");
	X87("fists b; fnstsw; filds b; movw %%ax, result + 12");
	X87("fistl b; fnstsw; fildl b; movw %%ax, result + 12");
	X87("fistpll b; fnstsw; fildll b; movw %%ax, result + 12");

	ARITHMETIC("add"); ARITHMETIC("sub"); ARITHMETIC("mul"); ARITHMETIC("div"); ARITHMETIC("sqrt");
	SSE(single_operands, "cvtss2sd b, %%xmm0"); SSE(double_operands, "cvtsd2ss b, %%xmm0");
	SSE(single_operands, "cvtps2dq b, %%xmm0"); SSE(double_operands, "cvttpd2dq b, %%xmm0");
	SSE(single_operands, "cvtsi2ssl b, %%xmm0");
}
