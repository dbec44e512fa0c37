/* The guest's end of vm.exec. `deno task build:agent` rebuilds it. */

#include "linux.h"

/* lib.c */
_Noreturn void quit(int status);
void pause_for(int milliseconds);
int length_of(const char *text);
int starts_with(const char *text, const char *prefix);
char *append(char *end, const char *text);
void print(int fd, const char *text);
int open_in(int folder, const char *path);
const char *read_text(int folder, const char *path);
int device_number(const char *text);

/* port.c. These two are open folders: sysfs, and one to make device nodes in. */
extern int sys, dev;
int open_device(int number, int flags);
int open_port(int patience_ms);

/* jobs.c */
_Noreturn void serve(int port);

/* first.c */
_Noreturn void be_first(char **arguments, char **variables);
