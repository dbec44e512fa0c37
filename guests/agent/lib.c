/* What stands in for a C library. */

#include "agent.h"

int system_call(int number, int a, int b, int c, int d, int e)
{
	int result;

	do
		asm volatile("int $0x80" : "=a"(result)
			     : "a"(number), "b"(a), "c"(b), "d"(c), "S"(d), "D"(e) : "memory");
	while (result == -EINTR);
	return result;
}

void quit(int status)
{
	for (;;)
		call(EXIT, status);
}

void pause_for(int milliseconds)
{
	call(POLL, 0, 0, milliseconds);
}

int length_of(const char *text)
{
	int length = 0;

	while (text[length])
		length++;
	return length;
}

int starts_with(const char *text, const char *prefix)
{
	while (*prefix && *prefix == *text)
		prefix++, text++;
	return !*prefix;
}

/* Copies `text` to `end`, and returns the new end. */
char *append(char *end, const char *text)
{
	while ((*end = *text++))
		end++;
	return end;
}

void print(int fd, const char *text)
{
	call(WRITE, fd, text, length_of(text));
}

int open_in(int folder, const char *path)
{
	return call(OPENAT, folder, path, O_CLOEXEC);
}

/* A short file's content, until the next call. One that cannot be read counts as empty. */
const char *read_text(int folder, const char *path)
{
	static char text[PATH_MAX];
	int fd = open_in(folder, path);
	int length = call(READ, fd, text, sizeof(text) - 1);

	call(CLOSE, fd);
	text[length < 0 ? 0 : length] = 0;
	return text;
}

/* From sysfs's "major:minor" to what mknod takes. */
int device_number(const char *text)
{
	int major = 0, minor = 0;

	for (; *text >= '0'; text++) {
		if (*text == ':')
			major = minor, minor = 0;
		else
			minor = 10 * minor + *text - '0';
	}
	return (minor & 0xff) | major << 8 | (minor & ~0xff) << 12;
}
