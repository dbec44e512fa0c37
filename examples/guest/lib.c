/* The little of a C library that we need. */
#include "kernel.h"

void *memset(void *to, int byte, size_t length)
{
	for (char *next = to; length--;)
		*next++ = byte;
	return to;
}

void *memcpy(void *to, const void *from, size_t length)
{
	for (size_t i = 0; i < length; i++)
		((char *)to)[i] = ((const char *)from)[i];
	return to;
}

size_t strlen(const char *text)
{
	size_t length = 0;

	while (text[length])
		length++;
	return length;
}

bool equal(const char *a, const char *b)
{
	while (*a && *a == *b)
		a++, b++;
	return *a == *b;
}

/* What does not fit is dropped. */
struct text {
	char *next, *end;
};

static void put(struct text *text, char character)
{
	if (text->next < text->end)
		*text->next++ = character;
}

static void put_string(struct text *text, const char *string)
{
	while (*string)
		put(text, *string++);
}

static void put_number(struct text *text, u32 number, u32 base)
{
	if (number >= base)
		put_number(text, number / base, base);
	put(text, "0123456789abcdef"[number % base]);
}

static void put_address(struct text *text, u32 ip)
{
	for (u32 shift = 0; shift < 32; shift += 8) {
		if (shift > 0)
			put(text, '.');
		put_number(text, ip >> shift & 0xff, 10);
	}
}

/* Knows %s, %u, %x, and %a for an IP address. Returns the length. */
u32 format_text(char *buffer, u32 size, const char *format, va_list args)
{
	struct text text = { buffer, buffer + size - 1 };

	for (; *format; format++) {
		if (*format != '%') {
			put(&text, *format);
			continue;
		}
		switch (*++format) {
		case 's': put_string(&text, va_arg(args, char *)); break;
		case 'u': put_number(&text, va_arg(args, u32), 10); break;
		case 'x': put_number(&text, va_arg(args, u32), 16); break;
		case 'a': put_address(&text, va_arg(args, u32)); break;
		}
	}
	*text.next = '\0';
	return text.next - buffer;
}
