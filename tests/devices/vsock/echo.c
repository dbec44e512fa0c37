/* Sends back all that it gets over vsock: `echo listen PORT` or `echo connect PORT`. */

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>
#include <linux/vm_sockets.h>

static int check(int result) {
  if (result >= 0) return result;
  perror("echo");
  exit(1);
}

int main(int count, char **args) {
  static char buffer[65536];
  int listens = args[1][0] == 'l';
  struct sockaddr_vm address = {
    .svm_family = AF_VSOCK,
    .svm_cid = listens ? VMADDR_CID_ANY : VMADDR_CID_HOST,
    .svm_port = atoi(args[2]),
  };
  int fd = check(socket(AF_VSOCK, SOCK_STREAM, 0));
  if (listens) {
    check(bind(fd, (struct sockaddr *)&address, sizeof address));
    check(listen(fd, 1));
    /* The command ends once there is something to connect to. */
    check(daemon(0, 0));
    fd = check(accept(fd, NULL, NULL));
  } else {
    check(connect(fd, (struct sockaddr *)&address, sizeof address));
  }
  for (int length; (length = check(read(fd, buffer, sizeof buffer))) > 0;) {
    for (int sent = 0; sent < length;) sent += check(write(fd, buffer + sent, length - sent));
  }
  return 0;
}
