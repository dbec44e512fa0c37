/* Runs commands for the host. runtime/debug/commands/frames.ts describes the protocol. */

#include "agent.h"

enum { START, INPUT, SIGNAL, HOLD, OUTPUT, ERRORS, TAKEN, EXIT };

struct header {
	u32 job, type, length;
};

enum {
	MAX_JOBS = 256,
	/* With its header, a frame of data goes to the port in one write. */
	CHUNK = 32768 - sizeof(struct header),
	LONGEST_START = 1 << 20,
	/* A shell's exit statuses. */
	CANNOT_RUN = 126,
	NOT_FOUND = 127,
	USUAL_UMASK = 022,
	RETRY_MS = 5,
	CLOSED = -1,
};

/* A job's slot is free once it has exited and whatever it left behind has closed its pipes. */
static struct job {
	u32 id;
	int pid;
	int held;
	int pipes[3];
	int input_at, input_end;
} jobs[MAX_JOBS];

/* The slots from here on have never been used. */
static struct job *jobs_end = jobs;
static char inputs[MAX_JOBS][CHUNK];
static int port;
/* A byte in this pipe says that a child has ended. */
static int deaths[2];

static struct {
	struct header header;
	char data[CHUNK];
} outgoing;

static struct {
	u32 argument_count, variable_count;
	/* The folder, the arguments and the variables, each with a NUL after it. */
	char strings[LONGEST_START];
} request;

#define for_each_job(each) for (struct job *each = jobs; each < jobs_end; each++)

static void close_pipe(int *fd)
{
	if (*fd != CLOSED)
		call(CLOSE, *fd);
	*fd = CLOSED;
}

/* The port */

static void transfer(int number, void *buffer, int length)
{
	for (int done = 0; done < length;) {
		int count = system_call(number, port, (int)buffer + done, length - done, 0, 0);

		if (count < 0)
			quit(1);
		/* The driver has yet to hear that the host's end is open. */
		if (count == 0)
			pause_for(RETRY_MS);
		done += count;
	}
}

/* Sends the first `length` bytes of outgoing.data. */
static void send(u32 id, u32 type, u32 length)
{
	outgoing.header = (struct header){ id, type, length };
	transfer(SYS_WRITE, &outgoing, sizeof(struct header) + length);
}

static void send_exit(u32 id, int status)
{
	*(int *)outgoing.data = status;
	send(id, EXIT, sizeof(status));
}

/* The child */

static _Noreturn void give_up(const char *subject, const char *problem, int status)
{
	print(STDERR, subject);
	print(STDERR, problem);
	quit(status);
}

/* Linux has one error for a missing program and for a missing interpreter. */
static int try_program(const char *path, char **arguments, char **variables)
{
	int error = call(EXECVE, path, arguments, variables);

	return error == -ENOENT && call(ACCESS, path, 0) == 0 ? -ELIBACC : error;
}

static const char *explain(int error)
{
	switch (-error) {
	case ENOENT:
		return ": not found\n";
	case ELIBACC:
		return ": its interpreter or its dynamic loader is missing\n";
	case ENOEXEC:
		return ": cannot be run: it is neither an i386 program nor a script with #!\n";
	case E2BIG:
		return ": cannot be run: an argument or a variable is too long\n";
	case EACCES:
		return ": cannot be run: permission denied\n";
	default:
		return ": cannot be run\n";
	}
}

/* Returns only if it fails, with the most telling error. */
static int execute(char **arguments, char **variables)
{
	const char *name = arguments[0], *folders = "";
	int error = -ENOENT;

	for (const char *at = name; *at; at++)
		if (*at == '/')
			return try_program(name, arguments, variables);
	for (char **variable = variables; *variable; variable++)
		if (starts_with(*variable, "PATH="))
			folders = *variable + length_of("PATH=");
	while (*folders) {
		char path[length_of(folders) + sizeof("/") + length_of(name)], *end = path;

		while (*folders && *folders != ':')
			*end++ = *folders++;
		if (*folders)
			folders++;
		if (end > path)
			*end++ = '/';
		append(end, name);
		int result = try_program(path, arguments, variables);
		if (result != -ENOENT && result != -ENOTDIR)
			error = result;
	}
	return error;
}

/* Points `list` at the `count` strings that follow `text`, and returns the last of them. */
static char *split(char *text, char **list, u32 count)
{
	while (count--)
		*list++ = text += length_of(text) + 1;
	*list = 0;
	return text;
}

static int is_home(const char *folder)
{
	return starts_with(folder, "/root") && !folder[length_of("/root")];
}

static _Noreturn void become_command(int *ends)
{
	/* On the stack, as every fork would walk the page tables of a static array this large. */
	char *arguments[request.argument_count + 1 + request.variable_count + 1];
	char **variables = arguments + request.argument_count + 1;
	char *folder = request.strings;

	split(split(folder, arguments, request.argument_count), variables, request.variable_count);
	call(SETSID, 0);
	/* It would stay ignored in the command. */
	call(SIGNAL, SIGPIPE, SIG_DFL);
	/* The agent may share init's mask, which systemd clears. */
	call(UMASK, USUAL_UMASK);
	for (int stream = STDIN; stream <= STDERR; stream++)
		call(DUP2, ends[stream], stream);
	/* Some guests have no home folder, where commands start by default. */
	if (call(CHDIR, folder) < 0 && !(is_home(folder) && call(CHDIR, "/") == 0))
		give_up(folder, ": cannot enter this folder\n", CANNOT_RUN);
	int error = execute(arguments, variables);

	give_up(arguments[0], explain(error),
		error == -ENOENT || error == -ELIBACC ? NOT_FOUND : CANNOT_RUN);
}

/* Jobs */

static struct job *free_slot(void)
{
	for_each_job(job)
		if (!job->pid && job->pipes[STDOUT] == CLOSED && job->pipes[STDERR] == CLOSED)
			return job;
	return jobs_end < jobs + MAX_JOBS ? jobs_end++ : 0;
}

static int launch(struct job *job, u32 id)
{
	int ends[3], failed = 0;

	*job = (struct job){ .id = id };
	for (int stream = STDIN; stream <= STDERR; stream++) {
		int pipe[2] = { CLOSED, CLOSED };

		failed |= call(PIPE2, pipe, O_CLOEXEC);
		job->pipes[stream] = pipe[stream == STDIN];
		ends[stream] = pipe[stream != STDIN];
		call(FCNTL, job->pipes[stream], F_SETFL, O_NONBLOCK);
	}
	int pid = failed ? failed : call(FORK, 0);
	if (pid == 0)
		become_command(ends);
	for (int stream = STDIN; stream <= STDERR; stream++) {
		close_pipe(&ends[stream]);
		if (pid < 0)
			close_pipe(&job->pipes[stream]);
	}
	return job->pid = pid < 0 ? 0 : pid;
}

static void start(u32 id)
{
	static const char complaint[] = "too many commands at once, or too little memory\n";
	struct job *job = free_slot();

	if (job && launch(job, id))
		return;
	append(outgoing.data, complaint);
	send(id, ERRORS, sizeof(complaint) - 1);
	send_exit(id, CANNOT_RUN << 8);
}

static void feed(struct job *job)
{
	char *input = inputs[job - jobs] + job->input_at;
	int count = call(WRITE, job->pipes[STDIN], input, job->input_end - job->input_at);

	if (count == -EAGAIN)
		return;
	if (count < 0)
		close_pipe(&job->pipes[STDIN]);
	else if ((job->input_at += count) == job->input_end)
		send(job->id, TAKEN, 0);
}

/* What comes after the job's exit is dropped, so that a daemon neither blocks nor dies. */
static int forward(struct job *job, int stream)
{
	int count = call(READ, job->pipes[stream], outgoing.data, CHUNK);

	if (count > 0 && job->pid)
		send(job->id, stream == STDOUT ? OUTPUT : ERRORS, count);
	if (count <= 0 && count != -EAGAIN)
		close_pipe(&job->pipes[stream]);
	return count;
}

static void finish(struct job *job, int status)
{
	for (int stream = STDOUT; stream <= STDERR; stream++) {
		int left = 0, count;

		call(IOCTL, job->pipes[stream], FIONREAD, &left);
		while (left > 0 && (count = forward(job, stream)) > 0)
			left -= count;
	}
	close_pipe(&job->pipes[STDIN]);
	job->pid = job->held = 0;
	send_exit(job->id, status);
}

static void note_death(int signal)
{
	call(SIGNAL, signal, note_death);
	call(WRITE, deaths[1], "", 1);
}

static void reap(void)
{
	int pid, status;

	call(READ, deaths[0], outgoing.data, CHUNK);
	while ((pid = call(WAITPID, -1, &status, WNOHANG)) > 0)
		for_each_job(job)
			if (job->pid == pid)
				finish(job, status);
}

static void serve_host(void)
{
	struct header header;
	struct job *job = 0;

	transfer(SYS_READ, &header, sizeof(header));
	if (header.length > (header.type == START ? LONGEST_START : CHUNK))
		quit(1);
	for_each_job(other)
		if (other->pid && other->id == header.job)
			job = other;
	void *payload = job && header.type == INPUT ? inputs[job - jobs] : (void *)&request;
	transfer(SYS_READ, payload, header.length);
	int word = *(int *)payload;

	if (header.type == START)
		start(header.job);
	else if (!job)
		return;
	else if (header.type == HOLD)
		job->held = word;
	else if (header.type == SIGNAL) {
		/* A child that has yet to run has no process group of its own. */
		if (call(KILL, -job->pid, word) < 0)
			call(KILL, job->pid, word);
	} else if (header.length == 0)
		close_pipe(&job->pipes[STDIN]);
	else
		job->input_at = 0, job->input_end = header.length;
}

static void serve_once(void)
{
	static struct {
		struct pollfd port, deaths, pipes[MAX_JOBS][3];
	} waits;

	waits.port = (struct pollfd){ port, POLLIN, 0 };
	waits.deaths = (struct pollfd){ deaths[0], POLLIN, 0 };
	for_each_job(job)
		for (int stream = STDIN; stream <= STDERR; stream++) {
			int wanted = stream == STDIN ? job->input_at < job->input_end : !job->held;

			waits.pipes[job - jobs][stream] = (struct pollfd){
				wanted ? job->pipes[stream] : CLOSED,
				stream == STDIN ? POLLOUT : POLLIN, 0
			};
		}
	call(POLL, &waits, 2 + 3 * (jobs_end - jobs), -1);
	for_each_job(job)
		for (int stream = STDIN; stream <= STDERR; stream++) {
			if (!waits.pipes[job - jobs][stream].revents)
				continue;
			if (stream == STDIN)
				feed(job);
			else
				forward(job, stream);
		}
	if (waits.deaths.revents)
		reap();
	if (waits.port.revents)
		serve_host();
}

void serve(int opened)
{
	port = opened;
	call(PIPE2, deaths, O_CLOEXEC | O_NONBLOCK);
	/* A shell's `&` ignores these. A child must not, even before it has first run. */
	call(SIGNAL, SIGINT, SIG_DFL);
	call(SIGNAL, SIGQUIT, SIG_DFL);
	call(SIGNAL, SIGPIPE, SIG_IGN);
	call(SIGNAL, SIGCHLD, note_death);
	for (;;)
		serve_once();
}
