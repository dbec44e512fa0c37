/* The shell. It runs in the kernel, so each command can poke one part of it. */
#include "kernel.h"

#define LONGEST_LINE	128
#define MOST_PAGES	(TABLE_ENTRIES - 1)
#define MOST_SECTORS	1000000000
#define MOST_MS		3600000

/* The arguments that have not been read yet. */
static char *rest;

static char sector[SECTOR_SIZE];

static char *next_word(void)
{
	while (*rest == ' ')
		rest++;

	char *word = rest;
	while (*rest && *rest != ' ')
		rest++;
	if (*rest)
		*rest++ = '\0';
	return word;
}

/* Reads digits up to the character end. Returns what follows that, or NULL. */
static const char *parse_number(const char *text, char end, u32 most, u32 *number)
{
	*number = 0;
	do {
		if (*text < '0' || *text > '9' || *number > most / 10)
			return NULL;
		*number = *number * 10 + (*text++ - '0');
	} while (*text != end);
	return *number <= most ? text + 1 : NULL;
}

/* Each next_ function leaves its result alone if there are no more words, and says so if bad. */
static bool next_number(u32 most, u32 *number)
{
	const char *word = next_word();

	if (!*word || parse_number(word, '\0', most, number))
		return true;
	print("%s is not a number from 0 to %u\n", word, most);
	return false;
}

static bool next_address(u32 *ip)
{
	const char *word = next_word(), *text = word;
	u32 byte, parsed = 0;

	if (!*word)
		return true;
	for (u32 i = 0; i < 4; i++) {
		if (!(text = parse_number(text, i < 3 ? '.' : '\0', 255, &byte))) {
			print("%s is not an address such as 10.0.2.2\n", word);
			return false;
		}
		parsed |= byte << 8 * i;
	}
	*ip = parsed;
	return true;
}

static bool next_choice(const char *const *choices, u32 count, u32 *choice)
{
	const char *word = next_word();

	if (!*word)
		return true;
	for (*choice = 0; *choice < count; ++*choice)
		if (equal(word, choices[*choice]))
			return true;
	print("the choices are:");
	for (u32 i = 0; i < count; i++)
		print(" %s", choices[i]);
	print("\n");
	return false;
}

static void do_echo(void)
{
	print("%s\n", rest);
}

static void do_uptime(void)
{
	print("%u ticks of %u ms; the Host says it is %u s since 1970\n", ticks, TICK_MS,
	      lguest_data.seconds);
}

static void do_sleep(void)
{
	u32 milliseconds = 1000;

	if (next_number(MOST_MS, &milliseconds))
		sleep(milliseconds);
}

static void do_map(void)
{
	u32 count = 100;

	if (next_number(MOST_PAGES, &count))
		map_pages(count, false);
}

static void do_batch(void)
{
	u32 count = 100;

	if (next_number(MOST_PAGES, &count))
		map_pages(count, true);
}

static void do_run(void)
{
	/* In the order of enum task. */
	static const char *const tasks[] = { "hello", "heap", "primes", "peek", "hypercall" };
	u32 task = TASK_HELLO;

	if (next_choice(tasks, COUNT_OF(tasks), &task))
		print("exit status %u\n", process_run(task));
}

static void show_sector(u32 number, enum driver_bug bug)
{
	const char *error = block_read(number, sector, bug);

	if (error) {
		print("%s\n", error);
		return;
	}
	sector[LONGEST_LINE] = '\0';
	for (char *next = sector; *next; next++)
		if (*next < ' ' || *next > '~')
			*next = '.';
	print("sector %u: \"%s\"\n", number, sector);
}

static void do_read(void)
{
	u32 number = 0;

	if (next_number(MOST_SECTORS, &number))
		show_sector(number, NO_BUG);
}

static void do_write(void)
{
	u32 number = 0;

	if (!next_number(MOST_SECTORS, &number))
		return;
	if (!*rest) {
		print("give a sector and some text, as in: write 1 hello\n");
		return;
	}
	memset(sector, 0, sizeof(sector));
	memcpy(sector, rest, strlen(rest));

	const char *error = block_write(number, sector);
	print("%s\n", error ? error : "written");
}

static void do_bug(void)
{
	/* In the order of enum driver_bug. */
	static const char *const bugs[] = { "none", "loop", "address", "silent", "deaf" };
	u32 bug = BUG_LOOP;

	if (next_choice(bugs, COUNT_OF(bugs), &bug))
		show_sector(0, bug);
}

static void do_ip(void)
{
	if (next_address(&our_ip))
		print("%a\n", our_ip);
}

static void do_ping(void)
{
	u32 ip = IP(10, 0, 2, 2);

	if (!next_address(&ip))
		return;

	const char *error = ping(ip);
	print("%a: %s\n", ip, error ? error : "alive");
}

static void do_crash(void)
{
	crash(next_word());
}

/* These words, and no others, tell the Host that all is well. */
static void do_poweroff(void)
{
	shutdown("Power down", SHUTDOWN_POWEROFF);
}

static void do_reboot(void)
{
	shutdown("Restart", SHUTDOWN_RESTART);
}

static void do_help(void);

static const struct {
	void (*run)(void);
	const char *name, *arguments, *help;
} commands[] = {
	{ do_help, "help", "", "this list" },
	{ do_echo, "echo", "TEXT", "print TEXT" },
	{ do_uptime, "uptime", "", "count the timer's interrupts" },
	{ do_sleep, "sleep", "[MS]", "halt until the time has passed" },
	{ do_map, "map", "[PAGES]", "map pages, with a hypercall for each" },
	{ do_batch, "batch", "[PAGES]", "map pages, with the hypercalls in a batch" },
	{ make_stale_mapping, "stale", "", "change a mapping without telling the Host" },
	{ do_run, "run", "[TASK]", "at ring 3: hello, heap, primes, peek, hypercall" },
	{ do_read, "read", "[SECTOR]", "show the text at the start of a sector" },
	{ do_write, "write", "SECTOR TEXT", "put TEXT in a sector" },
	{ do_bug, "bug", "[KIND]", "misuse the disk's ring: loop, address, silent, deaf" },
	{ do_ip, "ip", "[ADDRESS]", "show or set our address" },
	{ do_ping, "ping", "[ADDRESS]", "ping an address (10.0.2.2)" },
	{ do_crash, "crash", "[HOW]",
	  "null, divide, privileged, overflow, hypercall, gate, escape" },
	{ do_reboot, "reboot", "", "ask the Host for a restart" },
	{ do_poweroff, "poweroff", "", "stop" },
};

static void do_help(void)
{
	static const char padding[] = "                  ";

	for (u32 i = 0; i < COUNT_OF(commands); i++) {
		const char *name = commands[i].name, *arguments = commands[i].arguments;

		print("%s %s%s%s\n", name, arguments, padding + strlen(name) + strlen(arguments),
		      commands[i].help);
	}
}

static void run_command(const char *name)
{
	for (u32 i = 0; i < COUNT_OF(commands); i++) {
		if (equal(name, commands[i].name)) {
			commands[i].run();
			return;
		}
	}
	print("%s is no command; help lists them\n", name);
}

void shell(void)
{
	char line[LONGEST_LINE];

	for (;;) {
		print("guest# ");
		read_line(line, sizeof(line));
		rest = line;

		const char *name = next_word();
		if (*name)
			run_command(name);
	}
}
